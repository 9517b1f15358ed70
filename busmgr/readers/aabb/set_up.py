"""The commands that set a reader up: they show who answers, and polls can do without them."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

from busmgr.bus import Done, Exchange, Repeat, Send, Step
from busmgr.errors import LOST_REPLY, ReaderError, ReplyTimeoutError
from busmgr.readers.aabb import commands as c
from busmgr.readers.aabb.commands import AabbCommand
from busmgr.readers.aabb.exchange import AabbExchange
from busmgr.readers.aabb.frames import REPLY_OVERHEAD, Reply
from busmgr.readers.aabb.senders import Senders
from busmgr.readers.channel import Channel

T = TypeVar("T")

_HALT = replace(c.HALT, repeat=Repeat.SAFE)
"""What stands in for the model's request, on firmware that never answers that."""
_MODEL_ONCE = replace(c.GET_MODEL, repeat=Repeat.FROM_START)
# No controller sends these in this order, so replies that keep step with them are to us.
_CHALLENGE = (c.HALT, _MODEL_ONCE, c.HALT, c.HALT, _MODEL_ONCE, _MODEL_ONCE, c.HALT)
_TRIES_ON_A_LIVE_READER = 2
_NOT_ALONE = (
    "more than one reader, or another controller's, is heard on this line; "
    "give the address of the one that is meant"
)


class Greeting(AabbExchange[T]):
    """Settles for one answer under an ID that `senders` may adopt, if ours never comes."""

    newcomer: int | None = None
    heard: frozenset[int] = frozenset()
    """The IDs in the latest attempt's frames."""
    is_crowded = False
    """Whether that attempt heard more than a lone reader would say."""

    def request(self) -> Send:
        self.newcomer, self.heard, self.is_crowded = None, frozenset(), False
        self._answers: list[Reply] = []
        self._busy_elsewhere: set[int] = set()
        return super().request()

    def on_frame(self, frame: Reply) -> Step[T]:
        self.heard |= {frame.address}
        if frame.code != self.operation.code:
            self._busy_elsewhere.add(frame.address)
        elif frame.address != self._senders.own and len(self._answers) < 2:
            self._answers.append(frame)
        step = super().on_frame(frame)
        if step is None and self._candidate() is frame:
            # A second reader, or the rest of another controller's poll, may be yet to come.
            return replace(self._send(self.operation, b""), data=b"")
        return step

    def expired(self) -> Step[T]:
        frame, discarded = self._candidate(), self.discarded
        self.is_crowded = frame is None and bool(self.heard - {self._senders.own})
        # A frame's worth of noise may have been a second answer.
        if frame is None or discarded.bad_frames or discarded.noise_bytes >= REPLY_OVERHEAD:
            return None
        self.newcomer = frame.address
        discarded.stray_frames -= 1
        return self._accept(frame)

    def _candidate(self) -> Reply | None:
        if len(self._answers) != 1 or (frame := self._answers[0]).address in self._busy_elsewhere:
            return None
        return frame if self._senders.may_adopt(frame.address) else None


class RollCall(AabbExchange[int]):
    """Gives the ID in the first answer, whoever's it is, unless some other frame came first."""

    def on_frame(self, frame: Reply) -> Step[int]:
        if frame.code != self.operation.code or self.discarded.stray_frames:
            return self.stray()
        self._frame = frame
        return Done(frame.address)


class OptionalExchange(Exchange[T | None]):
    """Wraps a command that the firmware may never answer, and then gives None.

    After a lost reply, every other attempt begins with `check`, which tells such firmware from a
    dead reader at no extra cost to the line.
    """

    def __init__(
        self, command: AabbExchange[T], check: Exchange[Any] | None, channel: Channel
    ) -> None:
        """With no `check`, the command is known to go unanswered."""
        self.operation, self.arguments = command.operation, command.arguments
        self.unanswered = False
        self._command, self._check, self._health = command, check, channel.health

    def start(self) -> Send:
        self._tries_left = 0
        check = self._check if self._health.misses % 2 else None
        return self._begin(check or self._command)

    @property
    def reply(self) -> bytes:
        return self._command.reply

    @property
    def mid_frame(self) -> bool:
        return self._current.mid_frame

    def feed(self, data: bytes) -> Step[T | None]:
        self._quiet = False
        return self._advance(lambda: self._current.feed(data))

    def stalled(self) -> Step[T | None]:
        return self._advance(self._current.stalled)

    def expired(self) -> Step[T | None]:
        if step := self._advance(self._current.expired):
            return step
        if self._tries_left > 1:
            self._tries_left -= 1
            return self._begin(self._command)
        self.unanswered = self._check is None or (self._tries_left == 1 and self._quiet)
        return Done(None, answered=self._check is not None) if self.unanswered else None

    def _begin(self, exchange: Exchange[Any]) -> Send:
        self._current, self._quiet = exchange, True
        exchange.discarded = self.discarded
        return exchange.start()

    def _advance(self, event: Callable[[], Step[Any]]) -> Step[T | None]:
        if self._current is self._command:
            return event()
        with suppress(ReaderError):  # a refusal is proof of life
            if not isinstance(step := event(), Done):
                return step
        self._tries_left = _TRIES_ON_A_LIVE_READER
        return self._begin(self._command)


class SetUp:
    """Learns under which ID one reader answers, and which set-up commands it does not."""

    def __init__(self, channel: Channel, senders: Senders) -> None:
        self.unanswered: set[bytes] = set()
        """The codes of those commands."""
        self._channel = channel
        self._senders = senders

    def fence(self) -> Exchange[Any]:
        """The most harmless exchange that this firmware answers."""
        return self._greeting(_HALT if c.GET_MODEL.code in self.unanswered else c.GET_MODEL)

    async def send(self, command: AabbCommand[None], value: object) -> None:
        """Change a setting, which the firmware may refuse or not answer."""
        address = self._channel.address or 0
        exchange = AabbExchange(command, command.encode((value,)), address, self._senders)
        await self._run_optional(exchange, self.fence())

    async def greet(self) -> str:
        """The model's name, or nothing from firmware that will not tell."""
        was_unanswered = c.GET_MODEL.code in self.unanswered
        if was_unanswered:
            await self._meet(_HALT)
        model = await self._meet(c.GET_MODEL)
        if c.GET_MODEL.code in self.unanswered and not was_unanswered:
            await self._meet(_HALT)
        return model or ""

    async def roll_call(self, address: int, command: AabbCommand[Any] = c.GET_MODEL) -> int:
        """The ID under which a request to this address is answered."""
        return await self._channel.run(RollCall(command, b"", address, self._senders))

    async def _meet(self, command: AabbCommand[T]) -> T | None:
        """Run a greeting, and adopt the ID that answers it if that is not the one expected."""
        greeting, check, answer = self._greeting(command), self._greeting(_HALT), None
        try:
            if command is _HALT:
                with suppress(ReaderError):
                    await self._channel.run(greeting)
            else:
                answer = await self._run_optional(greeting, check)
        except LOST_REPLY as error:
            if self._channel.is_unaddressed and (greeting.is_crowded or check.is_crowded):
                error.args = (_NOT_ALONE,)
            raise
        if greeting.newcomer is not None:
            await self._adopt(greeting.newcomer, greeting.heard)
        return answer

    async def _adopt(self, sender: int, heard: frozenset[int]) -> None:
        channel = self._channel
        if not channel.is_unaddressed:
            # What was heard may have been another reader's reply to another controller.
            for command in _CHALLENGE:
                if await self.roll_call(channel.address or 0, command) != sender:
                    raise channel.here(ReplyTimeoutError(_NOT_ALONE), command.name)
            cure = "keep it alone on its line, and leave its address out"
            channel.warn("reader ignores its address", next=cure)
        elif self._senders.own is not None:
            cure = "unless it was replaced, give its address in the config"
            channel.warn("reader answers under a new ID", its_id=sender, next=cure)
        self._senders.adopt(sender, heard)

    def _greeting(self, command: AabbCommand[T]) -> Greeting[T]:
        return Greeting(command, b"", self._channel.address or 0, self._senders)

    async def _run_optional(self, exchange: AabbExchange[T], check: Exchange[Any]) -> T | None:
        code, result = exchange.operation.code, None
        known = code in self.unanswered
        optional = OptionalExchange(exchange, None if known else check, self._channel)
        with suppress(ReaderError):
            result = await self._channel.run(optional)
        (self.unanswered.add if optional.unanswered else self.unanswered.discard)(code)
        return result
