"""What the CR500 and the SL500 share: system commands, MIFARE Classic and Ultralight."""

from collections.abc import Mapping

from busmgr.bus import Bus
from busmgr.bus.holds import Purpose
from busmgr.cards import Key, Uid, is_trailer
from busmgr.cards.hextext import as_bytes
from busmgr.errors import OutcomeUnknownError
from busmgr.readers import fields
from busmgr.readers.aabb import commands as c
from busmgr.readers.aabb.driver import LED_VALUES, AabbDriver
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

    def __init__(
        self,
        bus: Bus,
        address: int | None = None,
        *,
        led_values: Mapping[str, int] | None = None,
        name: str | None = None,
        packet_timeout: float | None = None,
        byte_timeout: float | None = None,
        retries: int | None = None,
    ) -> None:
        """`led_values` is what to send for "red" and "green", where that is not 1 and 2."""
        values = LED_VALUES if led_values is None else checked_led_values(led_values)
        super().__init__(
            bus,
            address,
            name=name,
            packet_timeout=packet_timeout,
            byte_timeout=byte_timeout,
            retries=retries,
        )
        self.driver.led_values = values

    # System

    async def version(self) -> str:
        """The model's name and firmware date, which may be empty (rf_get_model)."""
        return await self._call(c.GET_MODEL)

    async def read_address(self) -> int:
        """The address that the reader has stored (rf_get_device_number)."""
        return await self._call(c.GET_ADDRESS)

    async def set_address(self, address: int) -> None:
        """Store an address, and follow it (rf_init_device_number). All readers obey a broadcast."""
        c.SET_ADDRESS.encode((address,))
        self._channel.check_new_address(address)
        async with self._channel.hold(Purpose.RECONFIGURE):
            try:
                await self._call(c.SET_ADDRESS, address)
            except OutcomeUnknownError as error:
                cure = f"if the reader has fallen silent, use a handle with address={address}"
                error.args = (f"{error.args[0]}; {cure}",)
                raise
            finally:
                self.driver.senders.renumbered(address)
            await self.driver.confirm_address(address)
            self._channel.moved_to(address)

    async def set_baudrate(self, baudrate: int, *, force: bool = False) -> None:
        """Change the reader's speed in baud, and the port's with it (rf_init_com).

        A raw gateway or a shared line cannot follow, so there it is refused without `force`.
        """
        self.driver.speed.check(baudrate, force)
        async with self._channel.hold(Purpose.RECONFIGURE):
            await self.driver.ready()
            await self.driver.speed.change(baudrate)

    async def set_leds(self, *, red: bool = False, green: bool = False) -> None:
        """Light either LED, both or neither (rf_light)."""
        values = self.driver.led_values
        await self._call(c.SET_LEDS, bool(red) * values["red"] | bool(green) * values["green"])

    async def set_antenna(self, on: bool) -> None:
        """Switch the field (rf_antenna_sta). Polls find nothing until it is switched on again."""
        async with self._channel.hold():
            await self._call(c.SET_ANTENNA, on)
            self.driver.antenna_wanted = bool(on)

    # ISO 14443A. Run a sequence inside `async with reader.hold()`.

    async def request(self, wake_all: bool = True) -> int:
        """Wake idle cards, and halted ones with `wake_all`. Returns the ATQA (rf_request)."""
        return await self.driver.seek(c.REQUEST, wake_all, afresh=wake_all)

    async def anticollision(self) -> bytes:
        """One card's UID, or 0x88 and the first three bytes of a longer one (rf_anticoll)."""
        return await self.driver.anticollision()

    async def select(self, uid: bytes | str) -> int:
        """Select a card by its 4-byte UID. The byte returned is no dependable SAK (rf_select)."""
        if len(as_bytes(uid, "uid")) == 7:
            raise ValueError("uid must be 4 bytes long; select a longer one with ultralight_select")
        return await self._call(c.SELECT, uid)

    async def halt(self) -> None:
        """Put the selected card to sleep, until a request with `wake_all` (rf_halt)."""
        await self._call(c.HALT)

    # MIFARE Classic, with none of a session's safeguards

    async def authenticate(self, block: int, key: Key) -> None:
        """Open a block's sector on the selected card (rf_M1_authentication2)."""
        await self._call(c.AUTHENTICATE, fields.require_key(key).kind, block, key)

    async def read_block(self, block: int) -> bytes:
        """Sixteen bytes: one block, or four pages of an Ultralight (rf_M1_read)."""
        return await self._call(c.READ, block)

    async def write_block(self, block: int, data: bytes) -> None:
        """Write sixteen bytes. A sector trailer is never sent twice (rf_M1_write)."""
        await self.driver.write(block, data)

    async def init_value(self, block: int, value: int) -> None:
        """Format a block to hold this signed 32-bit value (rf_M1_initval)."""
        if is_trailer(block):
            raise ValueError(f"block {block} is a sector trailer, which a value would destroy")
        await self._call(c.INIT_VALUE, block, value)

    async def read_value(self, block: int) -> int:
        """The number in a value block (rf_M1_readval)."""
        return await self._call(c.READ_VALUE, block)

    async def increment(self, block: int, amount: int) -> None:
        """Add to a value. Some firmware leaves the result for `transfer` (rf_M1_increment)."""
        await self._call(c.INCREMENT, block, amount)

    async def decrement(self, block: int, amount: int) -> None:
        """Take from a value. Some firmware leaves the result for `transfer` (rf_M1_decrement)."""
        await self._call(c.DECREMENT, block, amount)

    async def restore(self, block: int) -> None:
        """Copy a value into the card's buffer, for `transfer` (rf_M1_restore)."""
        await self._call(c.RESTORE, block)

    async def transfer(self, block: int) -> None:
        """Write the card's buffer to a value block (rf_M1_transfer)."""
        await self._call(c.TRANSFER, block)

    # Ultralight

    async def ultralight_select(self) -> Uid:
        """After `request`, select a card with a 7-byte UID, Ultralight or not (rf_ul_select)."""
        return await self._call(c.ULTRALIGHT_SELECT)

    async def ultralight_write(self, page: int, data: bytes) -> None:
        """Write four bytes. Only a write to pages 4 to 15 is ever repeated (rf_ul_write)."""
        plain = page in _ULTRALIGHT_DATA_PAGES
        await self._call(c.ULTRALIGHT_WRITE if plain else c.ULTRALIGHT_WRITE.once(), page, data)

    async def raw(self, code: bytes | str, data: bytes = b"", *, repeatable: bool = False) -> bytes:
        """Send any command, and return its reply's data. `code` is two bytes, in wire order."""
        return await self._call(c.raw(code, repeatable), data)


def checked_led_values(values: object) -> dict[str, int]:
    if not isinstance(values, Mapping) or values.keys() != LED_VALUES.keys():
        raise ValueError("led_values must give red and green, such as { red = 2, green = 1 }")
    return {name: fields.byte(f"led_values.{name}")(values[name])[0] for name in LED_VALUES}
