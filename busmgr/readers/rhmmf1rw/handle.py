"""The RHMMF1RW handle: one method for each command."""

from dataclasses import replace
from typing import Any

from busmgr.cards import Key, KeyKind
from busmgr.readers import fields
from busmgr.readers.command import Command
from busmgr.readers.handle import Reader
from busmgr.readers.rhmmf1rw import commands as c
from busmgr.readers.rhmmf1rw.driver import RhDriver

_signed_amount = fields.number("amount", range(1 - 2**31, 2**31), 4)


class Rhmmf1rw(Reader):
    """An RHMMF1RW. It has no address, so it must be alone on its line."""

    model = "rhmmf1rw"
    protocol = "rhmmf1rw"
    factory_baudrate = 9600
    baudrates = (9600,)
    driver_class = RhDriver
    driver: RhDriver

    # The reader itself

    async def version(self) -> str:
        """The model's name and, in hex, the product information in its EEPROM.

        There is no version command.
        """
        return f"RHMMF1RW {(await self.read_eeprom(0, 16)).hex().upper()}"

    async def configure(self) -> None:
        """Reset and set up the reader, which ends `standby()` and `reset_field(0)` (Config).

        Nothing else needs this call: the handle sends Config whenever it is due.
        """
        async with self._channel.hold():
            self.driver.wake()
            await self._call(c.CONFIG)

    async def standby(self) -> None:
        """Put the reader to sleep until `configure()`. Meanwhile polls find no card (Close)."""
        async with self._channel.hold():
            await self._call(c.CLOSE)
            self.driver.link.dormant = True

    async def reset_field(self, off_for: float = 0.01) -> None:
        """Cut the field for up to 0.255 s, or with 0 until the next call or `configure` (Reset)."""
        c.RESET_FIELD.encode((off_for,))
        async with self._channel.hold():
            if off_for and self.driver.link.dormant:
                self.driver.wake()
            await self._call(c.lasting(c.RESET_FIELD, off_for), off_for)
            self.driver.link.dormant = not off_for

    async def set_led_bit(self) -> None:
        """Turn the LED off on the RS232 version, and red on the USB version (Set_LED_Bit)."""
        await self._call(c.SET_LED_BIT)

    async def clear_led_bit(self) -> None:
        """Turn the LED green (Clr_LED_Bit)."""
        await self._call(c.CLEAR_LED_BIT)

    async def play_buzzer(self, on: float, off: float = 0, cycles: int = 1) -> None:
        """Play a tone and a pause, in seconds to the nearest 15 ms, `cycles` times (Buzzer)."""
        await self.driver.play(on, off, cycles)

    async def read_eeprom(self, address: int, size: int) -> bytes:
        """Up to 19 bytes from below 0x80 (Read_E2)."""
        _check_span(c.READ_EEPROM, address, size)
        command = replace(c.READ_EEPROM, decode=fields.exactly(size), reply_size=size)
        return await self._call(command, address, size)

    async def write_eeprom(self, address: int, data: bytes) -> None:
        """Store up to 19 bytes of your own, between 0x30 and 0x7F (Write_E2)."""
        size = len(c.eeprom_data(data))
        _check_span(c.WRITE_EEPROM, address, size, data)
        await self._call(c.WRITE_EEPROM, address, size, data)

    async def store_key(self, slot: int, key: Key) -> None:
        """Keep a key in the reader (LoadKey). The Config that follows drops any selected card."""
        values = (fields.require_key(key).kind, slot, key)
        c.LOAD_KEY.encode(values)
        async with self._channel.hold():
            try:
                await self._call(c.LOAD_KEY, *values)
            finally:
                self.driver.link.config_due = True
            if not self.driver.link.dormant:
                await self._call(c.CONFIG)

    # ISO 14443A. Run a sequence inside `async with reader.hold()`.

    async def request(self, wake_all: bool = True) -> int:
        """Wake idle cards, and halted ones too with `wake_all`. Returns the ATQA (Request)."""
        return await self._call(c.REQUEST, wake_all)

    async def anticollision(self) -> bytes:
        """Four bytes of one card's UID, starting with 0x88 if the UID is longer (Anticoll)."""
        return await self._call(c.ANTICOLLISION, 0)

    async def guarded_anticollision(self, allow_several: bool = False) -> bytes:
        """Like `anticollision`, but a second card is an error unless allowed (Anticoll2)."""
        return await self._call(c.ANTICOLLISION2, allow_several, 0)

    async def select(self, uid: bytes | str) -> int:
        """Select a card. Returns the byte that the manual calls its capacity (Select)."""
        return await self._call(c.SELECT, uid)

    async def halt(self) -> None:
        """Put the selected card to sleep, until a request with `wake_all` (Halt)."""
        await self._call(c.HALT)

    # MIFARE Classic, with none of a session's safeguards

    async def authenticate(self, sector: int, key: Key) -> None:
        """Open a sector, where other models take a block, on the selected card (AuthKey)."""
        await self._call(c.AUTHENTICATE_KEY, fields.require_key(key).kind, sector, key)

    async def authenticate_stored(
        self, sector: int, slot: int | None = None, kind: KeyKind = "A"
    ) -> None:
        """Use the key in a sector's own slot (Authentication) or `slot` (Authentication2)."""
        if slot is None:
            await self._call(c.AUTHENTICATE, kind, sector)
        else:
            await self._call(c.AUTHENTICATE_SLOT, kind, sector, slot)

    async def read_block(self, block: int) -> bytes:
        """Sixteen bytes from the authenticated sector (Read)."""
        return await self.driver.read(block)

    async def write_block(self, block: int, data: bytes) -> None:
        """Write sixteen bytes in the authenticated sector (Write)."""
        await self.driver.write(block, data)

    async def check_write(
        self, uid: bytes | str, block: int, data: bytes, kind: KeyKind = "A"
    ) -> bool:
        """Whether a block holds `data`. Its sector is opened with the stored key (Check_Write)."""
        return await self._call(c.CHECK_WRITE, uid, kind, block, data)

    async def increment(self, block: int, amount: int) -> None:
        """Leave the sum in the card's buffer, for `transfer` (Increment)."""
        await self._call(c.INCREMENT, block, amount)

    async def decrement(self, block: int, amount: int) -> None:
        """Leave the difference in the card's buffer, for `transfer` (Decrement)."""
        await self._call(c.DECREMENT, block, amount)

    async def restore(self, block: int) -> None:
        """Copy a value into the card's buffer, for `transfer` (Restore)."""
        await self._call(c.RESTORE, block)

    async def transfer(self, block: int) -> None:
        """Commit the card's buffer to a value block (Transfer)."""
        await self._call(c.TRANSFER, block)

    async def change_value(self, block: int, amount: int, *, to: int | None = None) -> None:
        """Add a signed amount, and commit it in place or `to` a block of that sector (Value)."""
        _signed_amount(amount)
        await self.driver.add(block, amount, to)

    async def copy_value(self, block: int, to: int) -> None:
        """Copy a value to another block of its sector (Value)."""
        await self._call(c.COPY_VALUE, "restore", block, to)


def _check_span(command: Command[Any], address: int, size: int, *rest: bytes) -> None:
    command.encode((address, size, *rest))
    if address + size > c.EEPROM_END:
        raise ValueError(f"{size} bytes from 0x{address:02X} run past 0x7F, into the stored keys")
