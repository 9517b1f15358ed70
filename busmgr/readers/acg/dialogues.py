"""The commands that have no reply, several, or a stream of them."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from busmgr.bus import Done, Send
from busmgr.cards import Card
from busmgr.errors import NoCardError, ReaderError
from busmgr.readers.acg import commands, frames
from busmgr.readers.acg.command import AcgCommand
from busmgr.readers.acg.exchange import STOPPED, UNKNOWN, Conversation, Script
from busmgr.readers.acg.link import Answer, Link, Selection

T = TypeVar("T")

_SHORT_WAIT = Send(b"", 0, 0.02, fixed_wait=True)
_WAITS_BETWEEN_CHECKS = 40
_IDLE = b"F"


def slot_time(station: int, baudrate: int) -> float:
    """How long a station may wait before it answers Get ID. A slot is six characters."""
    return (station + 1) * 60 / baudrate


class Restart(Conversation[None]):
    """Reset, whose only answer is a start-up message that may be switched off."""

    def __init__(self, link: Link) -> None:
        super().__init__(link, commands.RESET)

    def _converse(self) -> Script[Answer[None]]:
        yield from self._get_attention()
        self._request.fixed_wait = True
        yield from self._hear(self._request, lambda _: False)
        return Done(None, answered=False)


class RollCall(Conversation[list[int]]):
    """Get ID to every station, each of which answers in its own time slot."""

    def __init__(self, baudrate: int) -> None:
        time = commands.GET_ID.device_time + slot_time(frames.BROADCAST, baudrate)
        super().__init__(Link(frames.BROADCAST), replace(commands.GET_ID, device_time=time))

    def _converse(self) -> Script[Answer[list[int]]]:
        stations = set()
        self._request.fixed_wait = True
        batch = yield self._request
        while batch is not None:
            for heard in batch:
                if isinstance(answer := self._link.answer(self.operation, b"", heard), Done):
                    stations.add(answer.value)
                else:
                    self.discarded.stray_frames += 1
            batch = yield None
        return Done(sorted(stations), answered=bool(stations))


class TagList(Conversation[list[Card]]):
    """One reply for each tag, and then their number."""

    def __init__(self, link: Link) -> None:
        super().__init__(link, commands.LIST_TAGS)

    def _converse(self) -> Script[Answer[list[Card]]]:
        yield from self._get_attention()
        link, cards = self._link, self._cards
        batch = yield self._request
        while batch is not None and len(cards) <= commands.MAX_TAGS:
            listed = len(cards)
            for heard in batch:
                answer, reply = link.answer(self.operation, b"", heard), link.read(heard)
                counted = reply is not None and reply.data == bytes([len(cards)])
                if counted or (isinstance(answer, NoCardError) and not cards):
                    if cards and not link.is_ascii:
                        yield from self._confirm_sender()
                    return Done(cards)
                if isinstance(answer, Done):
                    cards.append(answer.value)
                elif answer is None or isinstance(answer, NoCardError):
                    self.discarded.bad_frames += 1
                else:
                    return answer
            batch = yield replace(self._request, data=b"") if len(cards) > listed else None
        return (yield from self._lose())


class ReadingTest(Conversation[bool]):
    """Asks whether continuous read is on. One character cannot be half swallowed."""

    def __init__(self, link: Link) -> None:
        super().__init__(link, commands.TEST_READING)

    def _converse(self) -> Script[Answer[bool]]:
        line = yield from self._hear(self._request, (_IDLE, b"!", STOPPED).__contains__)
        if line is None:
            yield from self._lose()
        return Done(line != _IDLE)


class Stop(Conversation[None]):
    def __init__(self, link: Link) -> None:
        super().__init__(link, commands.STOP_READING)

    def _converse(self) -> Script[Answer[None]]:
        yield from self._stop_reading()
        return Done(None)


class Stream(Conversation[None]):
    """Continuous read in ASCII mode, until the line is wanted or the reader has left off."""

    def __init__(
        self,
        link: Link,
        command: AcgCommand[T],
        deliver: Callable[[T], None],
        line_is_wanted: Callable[[], bool],
    ) -> None:
        super().__init__(link, command)
        self._deliver = deliver
        self._line_is_wanted = line_is_wanted
        self._hung_up = False

    def hang_up(self) -> None:
        self._hung_up = True

    def _converse(self) -> Script[Answer[None]]:
        yield from self._stop_reading()
        self._request.fixed_wait = True
        step: Send | None = self._request
        silent_waits = 0
        while not (self._hung_up or (self.delivered and self._line_is_wanted())):
            batch = yield step
            if batch is not None:
                if UNKNOWN in batch:
                    return ReaderError("the reader refuses continuous read", UNKNOWN[0])
                if not self._pass_on(batch):
                    break
                step, silent_waits = None, 0
            elif (silent_waits := silent_waits + 1) < _WAITS_BETWEEN_CHECKS:
                step = _SHORT_WAIT
            elif silent_waits == _WAITS_BETWEEN_CHECKS:
                step = self._link.request(commands.TEST_READING)  # an empty field, or no reader?
            else:
                break
        yield from self._stop_reading()
        self._link.selection = Selection.NONE  # the caller asked for whatever card comes
        return Done(None)

    def _pass_on(self, lines: list[bytes]) -> bool:
        """Returns whether the reader is still reading."""
        for line in lines:
            if line in (STOPPED, _IDLE) or frames.is_version(line):
                return False
            if isinstance(answer := self._link.answer(self.operation, b"", line), Done):
                self._deliver(answer.value)
            else:
                self.discarded.bad_frames += line != b"!"
        return True
