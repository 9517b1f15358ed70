"""The commands that `busmgr sim` takes on standard input."""

import asyncio
import inspect
import os
import shlex
import signal
import threading
from collections.abc import Awaitable, Callable, Mapping
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import TextIO

from busmgr.cards import Uid
from busmgr.service.config.mistakes import suggest
from busmgr.sim import MifareClassic, SimCard, SimReader

DEFAULT_CARD = "1EA68671"
HELP = f"""\
  tap READER [CARD] [SECONDS]   present a card, then take it away (after 0.5 s)
  hold READER [CARD]            present a card, and leave it there
  remove READER                 take its cards away
  off READER, on READER         cut and restore its power
  list, help, quit
CARD is a UID in hex, by default {DEFAULT_CARD}, or a raw .mfd file. Quote names with spaces."""

_LONGEST_LINE = 4096
_LARGEST_DUMP = 4096
_LONGEST_TAP = 60
# Long enough for a poller to see the card go, so that two taps in a script are two arrivals.
_BETWEEN_TAPS = 0.5


class Console:
    def __init__(self, readers: Mapping[str, SimReader], say: Callable[[str], object]) -> None:
        self._readers = readers
        self._say = say
        # A card that is named again is the same card, with whatever was written to it.
        self._card = lru_cache(maxsize=1000)(_load_card)
        self._commands: dict[str, Callable[..., Awaitable[str]]] = {
            "tap": self._tap,
            "hold": self._hold,
            "remove": self._remove,
            "off": self._off,
            "on": self._on,
            "list": self._list,
            "help": self._help,
        }

    async def obey(self, stdin: TextIO | None) -> None:
        """Carry out commands in turn until `quit`. When the input ends, just go on waiting."""
        lines: asyncio.Queue[str] = asyncio.Queue(1)
        if stdin is not None:
            signal.signal(signal.SIGTTIN, signal.SIG_IGN)  # or a background job would be stopped
            work = stdin.fileno(), lines, asyncio.get_running_loop()
            threading.Thread(target=_read_lines, args=work, daemon=True).start()
        while (line := (await lines.get()).strip()).lower() not in ("quit", "exit"):
            if line and not line.startswith("#"):
                self._say(await self.execute(line))

    async def execute(self, line: str) -> str:
        """Carry out one command. Returns what happened, or what was wrong with it."""
        try:
            verb, *words = shlex.split(line)
            if (command := self._commands.get(verb.lower())) is None:
                raise ValueError(f"unknown command {verb!r}; {suggest(verb, self._commands)}")
            try:
                inspect.signature(command).bind(*words)
            except TypeError:
                raise ValueError(f"wrong number of words for {verb}; type help") from None
            return await command(*words)
        except ValueError as error:
            return f"error: {error}"

    async def _tap(self, name: str, card: str = DEFAULT_CARD, seconds: str = "0.5") -> str:
        reader, tapped = self._reader(name), self._card(card)
        if not (seconds.replace(".", "", 1).isdecimal() and 0 < float(seconds) <= _LONGEST_TAP):
            raise ValueError(f"a tap lasts up to {_LONGEST_TAP} seconds, such as 0.5; or use hold")
        await reader.tap(self._pick_up(tapped), float(seconds))
        await asyncio.sleep(_BETWEEN_TAPS)
        return f"{tapped.uid} was tapped at {name}"

    async def _hold(self, name: str, card: str = DEFAULT_CARD) -> str:
        reader, held = self._reader(name), self._card(card)
        reader.present(self._pick_up(held))
        return f"{held.uid} is at {name}"

    async def _remove(self, name: str) -> str:
        self._reader(name).remove()
        return f"no card is at {name}"

    async def _off(self, name: str) -> str:
        self._reader(name).power_off()
        return f"{name} is off"

    async def _on(self, name: str) -> str:
        if not (reader := self._reader(name)).powered:
            reader.power_on()
        return f"{name} is on"

    async def _list(self) -> str:
        width = max(map(len, self._readers))
        return "\n".join(
            f"{name:{width}}  {reader.handle.model:14}  {'on' if reader.powered else 'off':3}  "
            f"LED {reader.led:5}  {' '.join(str(card.uid) for card in reader.field.cards) or '-'}"
            for name, reader in self._readers.items()
        )

    async def _help(self) -> str:
        return HELP

    def _reader(self, name: str) -> SimReader:
        if name not in self._readers:
            raise ValueError(f"there is no reader {name!r}; {suggest(name, self._readers)}")
        return self._readers[name]

    def _pick_up(self, card: SimCard) -> SimCard:
        """A card has one state, so it can be in only one field."""
        for reader in self._readers.values():
            reader.remove(card)
        return card


def _load_card(text: str) -> SimCard:
    if "." not in text and "/" not in text:
        return MifareClassic(Uid(text))
    path = Path(os.path.expanduser(text))  # noqa: PTH111 - Path's own raises for an unknown user
    try:
        if not path.is_file() or path.stat().st_size > _LARGEST_DUMP:
            raise ValueError(f"{text!r} is not a raw .mfd file of 320, 1024 or 4096 bytes")
        return MifareClassic.from_dump(path.read_bytes())
    except OSError as error:
        raise ValueError(f"cannot read {text!r}: {error.strerror}") from None


def _read_lines(fd: int, lines: asyncio.Queue[str], loop: asyncio.AbstractEventLoop) -> None:
    """On a thread, because standard input may be a file, which the loop cannot watch."""
    # Unbuffered: the interpreter cannot exit while a thread holds a buffer's lock.
    with suppress(OSError, RuntimeError, CancelledError), open(fd, "rb", 0, closefd=False) as file:
        while line := file.readline(_LONGEST_LINE):
            text = line.decode("utf-8-sig", "replace")
            asyncio.run_coroutine_threadsafe(lines.put(text), loop).result()
