"""One command's conversation with the reader, in either mode.

It can take several turns, so each is written as a generator. That yields a `Send` to start a
wait or None to go on with it, and is given what has been heard since, or None when time is up.
"""

from abc import abstractmethod
from collections.abc import Callable, Generator
from typing import Any, NoReturn, TypeVar

from busmgr.bus import Discarded, Done, Exchange, Match, Repeat, Send, Step
from busmgr.cards import Card
from busmgr.errors import NoCardError, ReaderError
from busmgr.readers.acg import commands, frames
from busmgr.readers.acg.command import AcgCommand
from busmgr.readers.acg.link import Answer, Link, Selection
from busmgr.readers.acg.status import Status
from busmgr.readers.acg.tags import Activation
from busmgr.readers.framing import Deframer

T = TypeVar("T")
U = TypeVar("U")
Script = Generator[Send | None, list[bytes] | None, T]

STOPPED, UNKNOWN = b"S", b"?"
_MOST_KEPT = 1024


class Conversation(Exchange[T]):
    """Supply `_converse`, and begin it with `_get_attention`."""

    operation: AcgCommand[Any]

    def __init__(self, link: Link, command: AcgCommand[Any], arguments: bytes = b"") -> None:
        self.operation = command
        self.arguments = arguments
        self.match = Match.READER if link.is_ascii else Match.NOTHING
        self._link = link

    @abstractmethod
    def _converse(self) -> Script[Answer[T]]: ...

    def start(self) -> Send:
        self.delivered = False
        self._link.selections += self.operation.resets_card
        self._frames = self._link.deframer(self.discarded)
        self._accepted = self._overheard = b""
        self._written: list[bytes] = []
        self._cards: list[Card] = []
        self._heard_misfit = False
        self._request = self._link.request(self.operation, self.arguments)
        self._script = self._converse()
        first = self._unsent = next(self._script)
        assert first is not None
        return first

    def sent(self) -> None:
        self.delivered |= self._unsent is self._request
        if self._unsent is not None and not self._link.is_ascii:
            self._written.append(self._unsent.data)
        self._unsent, self._sent_at = None, self._link.clock()
        if self._link.is_ascii:
            self._frames.buffer = b""

    @property
    def mid_frame(self) -> bool:
        return bool(self._frames.buffer)

    @property
    def reply(self) -> bytes:
        return self._accepted and self._link.on_the_wire(self._accepted)

    def feed(self, data: bytes) -> Step[T]:
        self._overheard = self._overheard[-_MOST_KEPT:] + data
        return self._resume(self._frames.feed(data))

    def stalled(self) -> Step[T]:
        return self._resume(self._frames.abandon())

    def expired(self) -> Step[T]:
        return self._resume(None)

    def _resume(self, heard: list[bytes] | None) -> Step[T]:
        if self._unsent is not None and heard is not None:
            self.discarded.stray_frames += len(heard)  # it cannot answer what has yet to be sent
            return None
        try:
            step = self._script.send(heard)
        except StopIteration as end:
            answer: Answer[T] = end.value
        else:
            self._unsent = step if step is not None and step.data else None
            return step
        if isinstance(answer, ReaderError):
            raise answer
        return answer

    def _lose(self) -> Script[NoReturn]:
        """Sit the wait out, so that it ends as a lost reply with the line drained."""
        foreign = self.discarded.stray_frames or self._heard_misfit  # unlike a damaged frame
        if self._cards and (foreign or self._heard_another_master()):
            self._link.doubts.add(self._cards[0])
        while True:
            yield None

    def _hear(self, request: Send, wanted: Callable[[bytes], bool]) -> Script[bytes | None]:
        """Skip all but what is wanted. None means that it never came."""
        batch = yield request
        while batch is not None:
            if found := list(filter(wanted, batch)):
                return found[-1]
            batch = yield None
        return None

    def _get_attention(self) -> Script[None]:
        link = self._link
        if link.is_ascii:
            yield from self._stop_reading()
        elif link.frame_version_in_doubt and self.operation is not commands.GET_VERSION:
            yield from self._answer(commands.GET_VERSION, b"", link.request(commands.GET_VERSION))
            link.frame_version_in_doubt = False

    def _stop_reading(self) -> Script[None]:
        """Make sure that continuous read, which any restart turns on, is off.

        It would swallow a command's first letter, and the rest would run as other commands.
        """
        link = self._link
        for ignores_stop in link.ignores_stop, not link.ignores_stop:
            if (yield from (self._is_idle() if ignores_stop else self._obeys_stop())):
                link.ignores_stop = ignores_stop
                return
        yield from self._lose()

    def _obeys_stop(self) -> Script[bool]:
        # The answer may cut a UID short, and share its line.
        stop = self._link.request(commands.STOP_READING)
        line = yield from self._hear(stop, lambda line: line.endswith((STOPPED, UNKNOWN)))
        if line is not None:
            self._note_state(was_reading=line.endswith(STOPPED))
        return line is not None

    def _is_idle(self) -> Script[bool]:
        """Ask for the version twice, since the first could be the start-up message."""
        for _ in range(2):
            line = yield from self._hear(
                self._link.request(commands.GET_VERSION),
                lambda line: line.endswith(STOPPED) or frames.is_version(line),
            )
            if line is None or not frames.is_version(line):
                if line is not None:
                    self._note_state(was_reading=True)
                return line is not None
        self._note_state(was_reading=False)
        return True

    def _note_state(self, was_reading: bool) -> None:
        self._link.shows_idle |= not was_reading
        if was_reading and self._link.shows_idle:
            self._link.note_restart()

    def _answer(self, command: AcgCommand[U], arguments: bytes, request: Send) -> Script[Answer[U]]:
        link = self._link
        answers: dict[bytes, Answer[U]] = {}
        unknown = False
        batch = yield request
        while batch is not None:
            for heard in batch:
                if link.is_ascii and heard == STOPPED:
                    link.note_restart()
                    yield from self._lose()  # it restarted, and got only part of the command
                elif link.is_ascii and heard == UNKNOWN:
                    unknown = True  # perhaps a late answer to `.`, so see whether another follows
                elif (answer := link.answer(command, arguments, heard)) is not None:
                    answers[heard], self._accepted = answer, heard
                    self._note_answer(command, answer)
                else:
                    self._skip(command, heard)
            # When another frame is on its heels, this one may have been a neighbour's.
            if answers and (link.is_ascii or not self.mid_frame):
                break
            batch = yield None
        if unknown and not answers and not self.discarded.bad_frames:
            return Status.error_for(Status.UNKNOWN_COMMAND)
        if not answers or (len(answers) > 1 and self._must_be_sure()):
            self.discarded.stray_frames += len(answers)
            yield from self._lose()
        self.discarded.stray_frames += len(answers) - 1
        return answers[self._accepted]

    def _note_answer(self, command: AcgCommand[Any], answer: Answer[Any]) -> None:
        link = self._link
        took = link.clock() - self._sent_at
        link.round_trip = min(link.round_trip, took)
        if command.read_tag is not None:
            link.select_time = took
            if isinstance(answer, Done):
                found, link.selection = answer.value, Selection.OURS
                self._cards.append(found.card if isinstance(found, Activation) else found)

    def _skip(self, command: AcgCommand[Any], heard: bytes) -> None:
        if not (self._cards or self._link.is_ascii):
            stray = self._link.answer(commands.SELECT, b"", heard)
            if isinstance(stray, Done):
                self._link.doubts.add(stray.value)
        if command is commands.GET_VERSION or frames.frame_version_of(heard):
            self.discarded.stray_frames += 1
        else:
            self.discarded.bad_frames += 1
            self._link.frame_version_in_doubt = self._heard_misfit = True

    def _must_be_sure(self) -> bool:
        if self.operation.repeat is Repeat.NEVER or self._link.expects_strays():
            return True
        return bool(self._cards) and not self._link.is_ascii

    def _confirm_sender(self) -> Script[None]:
        """Show that the reply just heard was this reader's, or else lose it.

        A reader answers in order. Had that reply been another's, the true one would come ahead
        of the answers to these further questions. Another master could be asking its own reader
        for the version, but not for this station's ID.
        """
        link, accepted, skipped = self._link, self._accepted, self._skipped()
        if self.operation.names_station and link.identity is not None:
            station, command, arguments = link.identity
            answer = yield from self._answer(command, arguments, link.request(command, arguments))
            self.discarded.stray_frames += answer != Done(station)
        if self._skipped() == skipped:
            yield from self._answer(commands.GET_VERSION, b"", link.request(commands.GET_VERSION))
        self._accepted = accepted
        if self._skipped() != skipped or self._heard_another_master():
            yield from self._lose()
        # This much noise may be the true reply, destroyed. But some lines always have it.
        echoes = sum(len(request) for request in self._written if request in self._overheard)
        is_noisy = self.discarded.noise_bytes - echoes > frames.OVERHEAD
        if is_noisy and self._cards and not link.doubts.count(self._cards[0]):
            link.doubts.add(self._cards[0])

    def _skipped(self) -> int:
        return self.discarded.stray_frames + self.discarded.bad_frames

    def _heard_another_master(self) -> bool:
        """Whether a request came by that is not the echo of one of ours."""
        deframer = Deframer(frames.STX, frames.parse, Discarded())
        return any(
            frame.station != frames.MASTER and frames.encode(*frame) not in self._written
            for frame in deframer.feed(self._overheard) + deframer.abandon()
        )


class Ask(Conversation[T]):
    """A command with one reply. `prelude` is a command that nothing may come between it and."""

    def __init__(
        self,
        link: Link,
        command: AcgCommand[T],
        arguments: bytes = b"",
        prelude: tuple[AcgCommand[Any], bytes] | None = None,
    ) -> None:
        super().__init__(link, command, arguments)
        self._prelude = prelude

    def _converse(self) -> Script[Answer[T]]:
        yield from self._get_attention()
        if self._link.selection is Selection.LOST and self.operation.needs_selected_card:
            problem = "the reader has restarted, and may have picked another card; select again"
            return NoCardError(problem, Status.NO_TAG)
        if self.operation.usual_time is not None:
            for setting in self._link.ahead_of_select():
                yield from self._answer(*setting, self._link.request(*setting))
        if self._prelude is not None:
            ready = yield from self._answer(*self._prelude, self._link.request(*self._prelude))
            if isinstance(ready, ReaderError) and self.operation.on_air:
                return ready
        answer = yield from self._answer(self.operation, self.arguments, self._request)
        if self._needs_confirming(answer):
            yield from self._confirm_sender()
            if isinstance(answer, Done) and self._is_asked_twice():
                again = yield from self._answer(self.operation, self.arguments, self._request)
                if again != answer:
                    yield from self._lose()
        return answer

    def _is_asked_twice(self) -> bool:
        """The further questions show nothing if the true reply was lost as the late one came."""
        command = self.operation
        comparable = command.repeat is Repeat.SAFE and command.same_again
        return comparable and command.on_air and command.read_tag is None

    def _needs_confirming(self, answer: Answer[T]) -> bool:
        if self._link.is_ascii or self.operation is commands.GET_VERSION:
            return False
        if self.operation.read_tag is not None:
            return isinstance(answer, Done)
        return self._link.expects_strays()
