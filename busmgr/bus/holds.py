"""Who may talk to one reader. Holds nest, and the innermost shuts out everybody else."""

import asyncio
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from enum import Enum, auto
from typing import Any, Self

held_here: ContextVar[tuple["Hold", ...]] = ContextVar("held_here", default=())
"""The holds that the running code is inside, innermost first. A new task inherits them."""


class Purpose(Enum):
    POLL = auto()
    """Waits its turn behind commands, and lets single commands through."""
    SIGNAL = auto()
    """An LED, a buzzer or an output. It shuts nobody out, and waits only for `RECONFIGURE`."""
    SEQUENCE = auto()
    """Several commands of a driver's that belong together."""
    RECONFIGURE = auto()
    """A sequence that changes how the reader is reached, so that even signals must wait."""
    BLOCK = auto()
    """An `async with` block of the user's, which may last for any time and start tasks."""


POLL, SIGNAL = Purpose.POLL, Purpose.SIGNAL  # looking up an enum's member is slow on a hot path


class Hold:
    """A claim on one reader, taken when its first ticket reaches the head of the queue.

    It ends with its `with` block, and frees the reader once the work begun inside is over too.
    """

    __slots__ = ("access", "ended", "gives_way", "parent", "purpose", "taken", "users")

    def __init__(
        self, access: "Access", purpose: Purpose, parent: "Hold | None", gives_way: bool
    ) -> None:
        self.access = access
        self.purpose = purpose
        self.parent = parent
        self.gives_way = gives_way
        """Whether its commands get one try only, should the reader be offline."""
        self.taken = self.ended = False
        self.users = 1
        """Its own block, and the calls and inner holds that are under way."""
        if parent is not None:
            parent.users += 1

    def __enter__(self) -> Self:
        held_here.set((self, *held_here.get()))
        return self

    def __exit__(self, *exc_info: object) -> None:
        # Not a token: a fixture or an exit stack may leave in another context than it entered.
        holds = held_here.get()
        if holds and holds[0] is self:
            held_here.set(holds[1:])
        self.ended = True
        self.leave()

    def leave(self) -> None:
        """One of its users is done."""
        self.users -= 1
        if not self.users:
            self.access.release(self)
            if self.parent is not None:
                self.parent.leave()

    def and_outer(self) -> Iterator["Hold"]:
        hold: Hold | None = self
        while hold is not None:
            yield hold
            hold = hold.parent


class Block(Hold):
    """The hold of a session, or of `Reader.hold`."""

    __slots__ = ("over", "shared", "task", "waits")

    def __init__(self, access: "Access", parent: Hold | None, gives_way: bool) -> None:
        super().__init__(access, Purpose.BLOCK, parent, gives_way)
        self.task = asyncio.current_task()
        self.over = asyncio.Event()
        self.shared = False
        """Whether tasks started inside it may poll and open sessions before it ends."""
        self.waits: list[Any] = []
        """What the code inside it is waiting for on other readers; see `deadlock`."""

    def __exit__(self, *exc_info: object) -> None:
        self.over.set()
        super().__exit__(*exc_info)


class Access:
    """One reader's holder, and the rule for whom that lets through."""

    __slots__ = ("_on_freed", "commands", "holder", "retrying")

    def __init__(self, on_freed: Callable[[Hold | None], None]) -> None:
        """`on_freed` is told of each hold that has let go, and with None of the end of a retry."""
        self.holder: Hold | None = None
        self.retrying: object = None
        """An exchange that failed and may be tried again. Nothing newer may overtake it."""
        self.commands = 0
        """How many have gone to the reader, signals aside. Any could have selected another card."""
        self._on_freed = on_freed

    @property
    def in_block(self) -> bool:
        """Whether a session, or another block of the user's, has the reader."""
        return self.holder is not None and any(
            isinstance(h, Block) for h in self.holder.and_outer()
        )

    def current_hold(self) -> Hold | None:
        for hold in held_here.get():
            if hold.access is self and not hold.ended:
                return hold
        return None

    def admits(self, hold: Hold | None) -> bool:
        holder = self.holder
        if holder is None or hold is holder:
            return True
        if hold is None:
            return holder.purpose is POLL
        if hold.purpose is SIGNAL:
            return hold.taken or holder.purpose is not Purpose.RECONFIGURE
        return hold.parent is holder

    def take(self, hold: Hold) -> None:
        hold.taken = True
        if hold.purpose is not SIGNAL:
            self.holder = hold

    def release(self, hold: Hold) -> None:
        if self.holder is hold:
            self.holder = hold.parent
            self._on_freed(hold)

    def end_retry(self) -> None:
        self.retrying = None
        self._on_freed(None)
