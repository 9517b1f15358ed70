"""What the CR500 and the SL500 share: system commands, MIFARE Classic and Ultralight."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar, cast

from busmgr.bus import Exchange
from busmgr.cards import Card, Key, Uid, is_trailer
from busmgr.errors import NoCardError, OutcomeUnknownError, ReaderError
from busmgr.readers import fields
from busmgr.readers.aabb import commands as c
from busmgr.readers.aabb.exchange import AabbExchange
from busmgr.readers.aabb.speed import Speed
from busmgr.readers.aabb.status import Status
from busmgr.readers.aabb.steps import TypeASteps
from busmgr.readers.command import Command
from busmgr.readers.handle import Colour, Reader

T = TypeVar("T")

_ULTRALIGHT_DATA_PAGES = range(4, 40)


class AabbReader(Reader):
    protocol = "aabb"
    factory_baudrate = 19200
    baudrates = c.BAUDRATES
    addresses = c.ADDRESSES
    broadcast_addresses = (0x0000, 0xFFFF)

    _counts_uid_bytes: bool
    """Whether this firmware wants the UID's size as the argument of anticollision."""

    # System

    async def version(self) -> str:
        return await self._call(c.GET_MODEL)

    async def read_address(self) -> int:
        """The address that the reader has stored."""
        return await self._call(c.GET_ADDRESS)

    async def set_address(self, address: int) -> None:
        """Store a new address, which this handle follows. Every reader obeys a broadcast."""
        c.SET_ADDRESS.encode((address,))
        self._check_new_address(address)
        async with self._hold():
            try:
                await self._call(c.SET_ADDRESS, address)
            except OutcomeUnknownError as error:
                cure = f"if the reader has fallen silent, use a handle with address={address}"
                error.args = (f"{error.args[0]}; {cure}",)
                raise
            await self._confirm_address(address)
            self._moved_to(address)

    async def set_baudrate(self, baudrate: int, *, force: bool = False) -> None:
        """Change the reader's speed and the port's, and keep them together from then on.

        A gateway or a shared line cannot follow, so there it is refused without `force`.
        """
        self._speed.check(baudrate, force)
        async with self._hold():
            await self._ready()
            await self._speed.change(baudrate)

    async def beep(self, duration: float = 0.1) -> None:
        c.BEEP.encode((duration,))
        # Firmware may answer only when the beep is over.
        await self._call(replace(c.BEEP, device_time=c.BEEP.device_time + duration), duration)

    async def set_leds(self, *, red: bool = False, green: bool = False) -> None:
        await self._call(c.SET_LEDS, bool(red) + 2 * bool(green))

    async def set_antenna(self, on: bool) -> None:
        """Switch the field. Once off it stays off, and polls find nothing, until switched on."""
        async with self._hold():
            await self._call(c.SET_ANTENNA, on)
            self._antenna_wanted = bool(on)

    # ISO 14443A. Run a sequence inside `async with reader.hold()`.

    async def request(self, wake_all: bool = True) -> int:
        """Wake idle cards, and halted ones too with `wake_all`. Returns the ATQA."""
        return await self._search(c.REQUEST, wake_all, afresh=wake_all)

    async def anticollision(self) -> bytes:
        """One card's UID, or 0x88 and the first three bytes of a longer one."""
        counted = self._counts_uid_bytes
        try:
            return await self._call(c.ANTICOLLISION, counted)
        except ReaderError as error:
            if error.status != Status.BAD_PARAMETER:
                raise
        self._counts_uid_bytes = not counted
        return await self._call(c.ANTICOLLISION, not counted)

    async def select(self, uid: bytes | str) -> int:
        """Select a card with a 4-byte UID. The byte returned is not a dependable SAK."""
        return await self._call(c.SELECT, uid)

    async def halt(self) -> None:
        await self._call(c.HALT)

    # MIFARE Classic, with none of a session's safeguards

    async def authenticate(self, block: int, key: Key) -> None:
        await self._call(c.AUTHENTICATE, fields.require_key(key).kind, block, key)

    async def read_block(self, block: int) -> bytes:
        """Sixteen bytes: one block, or four pages of an Ultralight."""
        return await self._call(c.READ, block)

    async def write_block(self, block: int, data: bytes) -> None:
        await self._call(c.WRITE.once() if is_trailer(block) else c.WRITE, block, data)

    async def init_value(self, block: int, value: int) -> None:
        if is_trailer(block):
            raise ValueError(f"block {block} is a sector trailer, which a value would destroy")
        await self._call(c.INIT_VALUE, block, value)

    async def read_value(self, block: int) -> int:
        return await self._call(c.READ_VALUE, block)

    async def increment(self, block: int, amount: int) -> None:
        """Some firmware commits the sum at once; other firmware leaves it for `transfer`."""
        await self._call(c.INCREMENT, block, amount)

    async def decrement(self, block: int, amount: int) -> None:
        """Some firmware commits the difference at once; other firmware leaves it for `transfer`."""
        await self._call(c.DECREMENT, block, amount)

    async def restore(self, block: int) -> None:
        """Copy a value into the card's buffer, for `transfer`."""
        await self._call(c.RESTORE, block)

    async def transfer(self, block: int) -> None:
        await self._call(c.TRANSFER, block)

    # Ultralight

    async def ultralight_select(self) -> Uid:
        """After `request`, select a card with a 7-byte UID, Ultralight or not."""
        return await self._call(c.ULTRALIGHT_SELECT)

    async def ultralight_write(self, page: int, data: bytes) -> None:
        """Four bytes. A write to a page of locks, counters or keys is never repeated."""
        plain = page in _ULTRALIGHT_DATA_PAGES
        await self._call(c.ULTRALIGHT_WRITE if plain else c.ULTRALIGHT_WRITE.once(), page, data)

    async def raw(self, code: bytes | str, data: bytes = b"", *, repeatable: bool = False) -> bytes:
        """Send any command, and return its reply's data. `code` is two bytes, in wire order."""
        return await self._call(c.raw(code, repeatable), data)

    @property
    def _alone(self) -> bool:
        return not self.bus._neighbours(self._station)

    def _setup(self) -> None:
        self._steps = TypeASteps(self)
        self._speed = Speed(self)
        self._antenna_wanted = True
        self._counts_uid_bytes = False

    def _exchange(self, command: Command[T], arguments: bytes) -> Exchange[T]:
        own = cast("c.AabbCommand[T]", command)
        return AabbExchange(own, arguments, self._address or 0, self._accepts_any_sender())

    def _accepts_any_sender(self) -> bool:
        return self._station.seat.address is None

    def _fence(self) -> Exchange[Any]:
        return self._exchange(c.GET_MODEL, b"")

    async def _show(self, colour: Colour) -> None:
        await self.set_leds(red=colour == "red", green=colour == "green")

    async def _probe(self) -> None:
        await self._speed.find(self._greet)

    async def _initialise(self) -> None:
        # No reply can resemble the model's request, so it shows whether the line echoes.
        await self._speed.find(self._greet)
        await self._restore()

    async def _refresh(self) -> bool:
        await self._restore()
        return self._antenna_wanted

    async def _greet(self) -> str:
        """The model's name, or nothing from firmware that will not tell."""
        with suppress(ReaderError):
            return await self._run(c.GET_MODEL)
        return ""

    async def _restore(self) -> None:
        """Put back what the reader forgets at power-off."""
        with suppress(ReaderError):
            await self._run(c.SET_ANTENNA, self._antenna_wanted)

    async def _confirm_address(self, address: int) -> None:
        """Raise if the reader has acknowledged this address without taking it."""

    async def _select(self, uid: Uid | None) -> Card:
        self._refresh_at = 0.0  # the caller expects a card, so rule out a restart before denying it
        return await super()._select(uid)

    async def _free_cards(self) -> None:
        """Let a card that was found earlier answer the next request."""
        if self._card_found:
            await self._rest_card()

    async def _search(self, command: Command[T], *values: Any, afresh: bool = False) -> T:
        """Look for a card, with `afresh` even one that a poll has left awake.

        Like a poll, suspect an unnoticed restart when there is none.
        """
        command.encode(values)
        async with self._station.hold(join=self._station.current_hold()):
            if afresh:
                await self._free_cards()
            try:
                return await self._call(command, *values)
            except NoCardError:
                if not (self._refresh_due() and await self._refresh()):
                    raise
            return await self._call(command, *values)
