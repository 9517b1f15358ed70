"""SIGINT, SIGTERM and SIGHUP, from the program's first moment to its last."""

import os
import signal
from collections.abc import Awaitable, Callable
from contextlib import suppress

_STOP = (signal.SIGINT, signal.SIGTERM)
# Windows has no SIGHUP, and cannot keep a signal pending.
_HANGUP = (signal.SIGHUP,) if hasattr(signal, "SIGHUP") else ()
_ALL = (*_STOP, *_HANGUP)


def _mask(numbers: tuple[signal.Signals, ...], *, blocked: bool) -> None:
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_BLOCK if blocked else signal.SIG_UNBLOCK, numbers)


def hold() -> None:
    """Keep them pending until `release`."""
    _mask(_ALL, blocked=True)


def release(*, as_success: bool) -> None:
    """Let them through. With `as_success`, a stop signal ends the program with status 0."""
    if as_success:
        for number in _STOP:
            # Nothing is open yet, and an exception could be swallowed by an import in progress.
            signal.signal(number, lambda *_: os._exit(0))
    # To a service SIGHUP may mean "reload", so it stays pending until `run_until_stopped`.
    _mask(_STOP if as_success else _ALL, blocked=False)


def run_until_stopped(
    *jobs: Callable[[], Awaitable[object]], on_hangup: Callable[[], None] | None = None
) -> None:
    """Run the jobs side by side until a signal comes or one of them ends, then cancel the rest."""
    import asyncio

    async def supervise() -> None:
        loop, stop = asyncio.get_running_loop(), asyncio.Event()
        handlers: dict[int, Callable[[], None]] = dict.fromkeys(_STOP, stop.set)
        if on_hangup is not None:
            handlers |= dict.fromkeys(_HANGUP, on_hangup)
        for number, handler in handlers.items():
            try:
                loop.add_signal_handler(number, handler)
            except NotImplementedError:  # the loops of Windows
                signal.signal(number, lambda got, _: loop.call_soon_threadsafe(handlers[got]))
        _mask(_HANGUP, blocked=False)
        tasks = [asyncio.ensure_future(job()) for job in (stop.wait, *jobs)]
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        for number in handlers:  # what remains is brief, and a second signal must not spoil it
            with suppress(NotImplementedError):
                loop.remove_signal_handler(number)
            signal.signal(number, signal.SIG_IGN)
        for task in tasks:
            if not task.cancelled():
                task.result()

    asyncio.run(supervise())
