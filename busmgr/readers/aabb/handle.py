"""What the CR500 and the SL500 share: system commands, MIFARE Classic and Ultralight."""

from busmgr.bus.holds import Purpose
from busmgr.cards import Key, Uid, is_trailer
from busmgr.errors import OutcomeUnknownError
from busmgr.readers import fields
from busmgr.readers.aabb import commands as c
from busmgr.readers.aabb.driver import AabbDriver
from busmgr.readers.handle import Reader

_ULTRALIGHT_DATA_PAGES = range(4, 16)
"""Those that hold plain data on every tag. An EV1's configuration begins at page 16."""


class AabbReader(Reader):
    protocol = "aabb"
    factory_baudrate = 19200
    baudrates = c.BAUDRATES
    addresses = c.ADDRESSES
    broadcast_addresses = (0x0000, 0xFFFF)
    driver: AabbDriver

    # System

    async def version(self) -> str:
        return await self._call(c.GET_MODEL)

    async def read_address(self) -> int:
        """The address that the reader has stored."""
        return await self._call(c.GET_ADDRESS)

    async def set_address(self, address: int) -> None:
        """Store a new address, which this handle follows. Every reader obeys a broadcast."""
        c.SET_ADDRESS.encode((address,))
        self._channel.check_new_address(address)
        async with self._channel.hold(Purpose.RECONFIGURE):
            try:
                await self._call(c.SET_ADDRESS, address)
            except OutcomeUnknownError as error:
                cure = f"if the reader has fallen silent, use a handle with address={address}"
                error.args = (f"{error.args[0]}; {cure}",)
                raise
            await self.driver.confirm_address(address)
            self._channel.moved_to(address)

    async def set_baudrate(self, baudrate: int, *, force: bool = False) -> None:
        """Change the reader's speed and the port's, and keep them together from then on.

        A gateway or a shared line cannot follow, so there it is refused without `force`.
        """
        self.driver.speed.check(baudrate, force)
        async with self._channel.hold(Purpose.RECONFIGURE):
            await self.driver.ready()
            await self.driver.speed.change(baudrate)

    async def set_leds(self, *, red: bool = False, green: bool = False) -> None:
        await self._call(c.SET_LEDS, bool(red) + 2 * bool(green))

    async def set_antenna(self, on: bool) -> None:
        """Switch the field. Once off it stays off, and polls find nothing, until switched on."""
        async with self._channel.hold():
            await self._call(c.SET_ANTENNA, on)
            self.driver.antenna_wanted = bool(on)

    # ISO 14443A. Run a sequence inside `async with reader.hold()`.

    async def request(self, wake_all: bool = True) -> int:
        """Wake idle cards, and halted ones too with `wake_all`. Returns the ATQA."""
        return await self.driver.seek(c.REQUEST, wake_all, afresh=wake_all)

    async def anticollision(self) -> bytes:
        """One card's UID, or 0x88 and the first three bytes of a longer one."""
        return await self.driver.anticollision()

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
        await self.driver.write(block, data)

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
