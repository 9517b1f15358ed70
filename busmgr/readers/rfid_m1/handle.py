"""The RFID-M1 handle: one method for each command."""

from dataclasses import replace
from typing import Any, Literal, TypeVar

from busmgr.bus.holds import Purpose
from busmgr.cards import BLOCK_SIZE, Key, KeyKind, Uid, is_trailer, sector_of
from busmgr.errors import CorruptReplyError, OutcomeUnknownError
from busmgr.readers import fields
from busmgr.readers.command import Command
from busmgr.readers.handle import Reader
from busmgr.readers.rfid_m1 import commands as c
from busmgr.readers.rfid_m1.commands import ValueMode
from busmgr.readers.rfid_m1.driver import M1Driver
from busmgr.readers.rfid_m1.results import Anticollision, Balance, Blocks, Identity

T = TypeVar("T")

_FOR_EVER = 0xFF
_level = fields.byte("level", 1, 3)
_key_b_bit = fields.choice("kind", {"A": 0b000, "B": 0b100})


class RfidM1(Reader):
    """An RFID-M1 at an address from 1 to 255."""

    model = "rfid-m1"
    protocol = "rfid-m1"
    factory_baudrate = 115200
    baudrates = c.BAUDRATES
    addresses = range(1, 256)
    broadcast_addresses = (0,)
    driver_class = M1Driver
    driver: M1Driver

    # System

    async def version(self) -> str:
        """The firmware's version text (GetVerNum)."""
        return await self._call(c.GET_VERSION)

    async def identity(self) -> Identity:
        """The factory's serial number, and the reader's address (GetSerNum)."""
        return await self._call(c.GET_SERIAL_NUMBER)

    async def set_address(self, address: int, *, serial_number: bytes | str | None = None) -> None:
        """Store a new address, which this handle follows (SetAddress).

        With `serial_number` only that reader obeys, so an unaddressed handle can pick one of many.
        """
        self._channel.check_new_address(address)
        checked = serial_number is not None
        async with self._channel.hold(Purpose.RECONFIGURE):
            await self._call(
                c.SET_ADDRESS, checked, address, serial_number if checked else bytes(8)
            )
            self.driver.renumbered(address)

    async def set_baudrate(self, baudrate: int, *, force: bool = False) -> None:
        """Store a new speed, which applies once the reader is power-cycled (SetBaudrate).

        Reopen the line then. Refused on a shared line without `force`.
        """
        if not force and baudrate in self.baudrates and baudrate != self.bus.baudrate:
            self._channel.require_alone(c.SET_BAUDRATE.name)
        await self._call(c.SET_BAUDRATE, baudrate)
        cure = "power-cycle the reader, then reopen the line at the new speed"
        self._channel.warn("speed stored", baudrate=baudrate, next=cure)

    async def user_info(self) -> bytes:
        """The 32 bytes that `set_user_info` stored (GetUserInfo)."""
        return await self._call(c.GET_USER_INFO)

    async def set_user_info(self, info: bytes) -> None:
        """Store 32 bytes of your own in the reader (SetUserInfo)."""
        await self._call(c.SET_USER_INFO, info)

    # Inputs and outputs

    async def set_wiegand(
        self,
        enabled: bool,
        *,
        signal_reads: bool = False,
        external_control: bool = False,
        store: bool = False,
    ) -> None:
        """Switch the Wiegand output, until power-off (CMD_WiegandActive) or `store`d (CMD_Wiegand).

        `signal_reads` flashes and beeps on each card. `external_control` hands the LEDs and the
        buzzer to the reader's input pins.
        """
        mode = bool(enabled) << 4 | bool(signal_reads) << 1 | bool(external_control)
        await self._call(c.STORE_WIEGAND if store else c.SET_WIEGAND, mode)

    async def set_port(self, levels: int) -> None:
        """Set all eight outputs, with output 0 in the lowest bit (SetPort)."""
        await self.driver.set_port(0xFF, levels)

    async def port(self) -> int:
        """The I/O port's levels, with input 0 in the lowest bit (GetPort)."""
        return await self._call(c.GET_PORT)

    async def set_leds(self, *, red: bool = False, green: bool = False) -> None:
        """Light either LED, both or neither (SetLED)."""
        await self._call(c.SET_LED, bool(green) << 1 | bool(red))

    async def blink(
        self, colour: Literal["red", "green", "both"], on: float = 0.5, cycles: int | None = 1
    ) -> None:
        """Light for `on` seconds in each of `cycles` seconds, or for ever with None (ActiveLED)."""
        if cycles is not None:
            fields.byte("cycles", 0, _FOR_EVER - 1)(cycles)
        count = _FOR_EVER if cycles is None else cycles
        await self.driver.play(c.BLINK_LED, cycles or 0, colour, on, count)

    async def set_buzzer(self, on: bool) -> None:
        """Switch the buzzer on or off until further notice (ActiveBuzzer)."""
        await self._call(c.BUZZER, int(bool(on)), 0, 0, 0, 0, 0)

    async def play_buzzer(
        self,
        on: float,
        off: float = 0,
        second_on: float = 0,
        second_off: float = 0,
        cycles: int = 1,
    ) -> None:
        """Play two tones and pauses `cycles` times, in seconds to a tenth (ActiveBuzzer)."""
        await self.driver.play_tones((on, off, second_on, second_off), cycles)

    async def reset_field(self, off_for: float = 0.01) -> None:
        """Cut the field for up to 0.0255 seconds, or with 0 until the next call (RF_RST)."""
        await self.driver.reset_field(off_for)

    # ISO 14443A. Run a sequence inside `async with reader.hold()`.

    async def request(self, wake_all: bool = True) -> int:
        """Wake idle cards, and halted ones too with `wake_all`. Returns the ATQA (REQA)."""
        return await self.driver.seek(c.REQUEST, wake_all)

    async def anticollision(self, level: int = 1) -> Anticollision:
        """Four bytes of one card's UID, at cascade level 1, 2 or 3 (Anticoll)."""
        _level(level)
        return await self._call(c.ANTICOLLISION[level])

    async def select(self, uid_part: bytes, level: int = 1) -> bool:
        """Select at one cascade level. Returns whether the UID is now complete (Select)."""
        _level(level)
        return (await self._call(c.SELECT[level], uid_part))[0] != c.MORE_LEVELS

    async def halt(self) -> None:
        """Put the selected card to sleep, until a request with `wake_all` (Halt)."""
        await self._call(c.HALT)

    async def transceive(self, data: bytes, *, crc: bool = True) -> bytes:
        """Pass bytes to an SLE55Rxx card, and return its answer (CMD_SLE_Gen)."""
        return await self._call(replace(c.TRANSCEIVE, time_byte=int(bool(crc))), data)

    # MIFARE Classic, with none of a session's safeguards

    async def load_key(self, key: Key) -> None:
        """Put a key in the buffer that `authenticate` uses (MF_LoadKey)."""
        await self._call(c.LOAD_KEY, key)

    async def load_stored_key(self, slot: int, kind: KeyKind = "A") -> None:
        """Put the key from a slot, 0 to 15, in that buffer (MF_LoadEEKey)."""
        await self._call(c.LOAD_STORED_KEY, kind, slot)

    async def store_key(self, slot: int, key: Key) -> None:
        """Keep a key in the reader. `hl_` commands open sector n with slot n (MF_StoreKeyToEE)."""
        await self._call(c.STORE_KEY, fields.require_key(key).kind, slot, key)

    async def authenticate(self, uid: bytes | str, block: int, kind: KeyKind = "A") -> None:
        """Open a block's sector on the selected card, with the loaded key (MF_Auth)."""
        await self._call(c.AUTHENTICATE, kind, Uid(uid)[-4:], block)

    async def read_blocks(self, block: int, count: int = 1) -> bytes:
        """Up to four blocks of the authenticated sector (MF_Read)."""
        return await self._call(c.sized(c.READ, _span(block, count)), block, count)

    async def write_blocks(self, block: int, data: bytes) -> None:
        """Write up to four blocks of 16 bytes in the authenticated sector (MF_Write)."""
        count = len(c.blocks(data)) // BLOCK_SIZE
        _span(block, count)
        changes_keys = any(map(is_trailer, range(block, block + count)))
        await self._call(c.WRITE.once() if changes_keys else c.WRITE, block, count, data)

    async def read_value(self, block: int) -> int:
        """The number in a value block (MF_Value)."""
        return await self._call(c.READ_VALUE, ValueMode.READ, block, 0)

    async def init_value(self, block: int, value: int) -> None:
        """Format a block as a value block that holds `value` (MF_Value)."""
        await self._call(c.INIT_VALUE, ValueMode.INIT, block, value)

    async def increment(self, block: int, amount: int) -> None:
        """Leave the sum in the card's buffer, for `transfer` (MF_Value)."""
        await self._call(c.CHANGE_VALUE, ValueMode.INCREMENT, block, amount)

    async def decrement(self, block: int, amount: int) -> None:
        """Leave the difference in the card's buffer, for `transfer` (MF_Value)."""
        await self._call(c.CHANGE_VALUE, ValueMode.DECREMENT, block, amount)

    async def restore(self, block: int) -> None:
        """Copy a value into the card's buffer, for `transfer` (MF_Value)."""
        await self._call(c.CHANGE_VALUE, ValueMode.RESTORE, block, 0)

    async def transfer(self, block: int) -> None:
        """Commit the card's buffer to a value block (MF_Transfer)."""
        await self._call(c.TRANSFER, block)

    # High-level commands find the card and authenticate with a stored key, all in one.
    # With `uid`, they act on that card only, going by its last four bytes.
    # Values live in block 1 of a sector, backed up in 2.

    async def hl_request(self, wake_all: bool = True) -> Uid:
        """Select a card through all its cascade levels (MF_HLRequest)."""
        async with self._channel.hold():
            reply = await self.driver.seek(c.HL_REQUEST, wake_all)
            return (await self.driver.card_in(reply, wake_all)).uid

    async def hl_read(
        self,
        block: int,
        count: int = 1,
        *,
        kind: KeyKind = "A",
        uid: bytes | str | None = None,
        wake_all: bool = True,
    ) -> Blocks:
        """Find a card, and read up to four blocks of one sector (MF_HLRead)."""
        command = c.sized(c.HL_READ, 4 + _span(block, count))
        reply = await self._in_one_step(command, kind, uid, wake_all, (count, block))
        return Blocks(self._same_card(command, uid, Uid(reply[:4])), reply[4:])

    async def hl_write(
        self,
        block: int,
        data: bytes,
        *,
        kind: KeyKind = "A",
        uid: bytes | str | None = None,
        wake_all: bool = True,
    ) -> Uid:
        """Find a card, and write up to four blocks of one sector (MF_HLWrite)."""
        count = len(c.blocks(data)) // BLOCK_SIZE
        _span(block, count)
        found = await self._in_one_step(c.HL_WRITE, kind, uid, wake_all, (count, block), data)
        return self._same_card(c.HL_WRITE, uid, found)

    async def hl_init_value(
        self,
        sector: int,
        value: int,
        *,
        kind: KeyKind = "A",
        uid: bytes | str | None = None,
        wake_all: bool = True,
    ) -> Uid:
        """Find a card, and format a sector's value and its backup (MF_HLInitVal)."""
        found = await self._in_one_step(c.HL_INIT_VALUE, kind, uid, wake_all, (0, sector), value)
        return self._same_card(c.HL_INIT_VALUE, uid, found)

    async def hl_decrement(
        self,
        sector: int,
        amount: int,
        *,
        kind: KeyKind = "A",
        uid: bytes | str | None = None,
        wake_all: bool = True,
    ) -> Balance:
        """Find a card, subtract from a sector's value, and commit (MF_HLDecrement)."""
        result = await self._in_one_step(c.HL_DECREMENT, kind, uid, wake_all, (0, sector), amount)
        return Balance(self._same_card(c.HL_DECREMENT, uid, result.uid), result.value)

    async def hl_increment(
        self,
        sector: int,
        amount: int,
        *,
        kind: KeyKind = "A",
        uid: bytes | str | None = None,
        wake_all: bool = True,
    ) -> Balance:
        """Find a card, add to a sector's value, and commit (MF_HLIncrement)."""
        result = await self._in_one_step(c.HL_INCREMENT, kind, uid, wake_all, (0, sector), amount)
        return Balance(self._same_card(c.HL_INCREMENT, uid, result.uid), result.value)

    # The manual names these and gives no layout, so they take and return raw bytes.

    async def power_save(self, data: bytes = b"") -> bytes:
        """Enter the power-saving mode, with raw bytes (MF_PowerSave)."""
        return await self._call(c.POWER_SAVE, data)

    async def request_b(self, data: bytes = b"") -> bytes:
        """Wake ISO 14443B cards, with raw bytes (Request_B)."""
        return await self._call(c.REQUEST_B, data)

    async def anticollision_b(self, data: bytes = b"") -> bytes:
        """Single out one type B card, with raw bytes (Anticoll_B)."""
        return await self._call(c.ANTICOLLISION_B, data)

    async def attrib_b(self, data: bytes = b"") -> bytes:
        """Select a type B card, with raw bytes (Attrib_B)."""
        return await self._call(c.ATTRIB_B, data)

    async def halt_b(self, data: bytes = b"") -> bytes:
        """Put a type B card to sleep, with raw bytes (Halt_B)."""
        return await self._call(c.HALT_B, data)

    async def find_cards(self, data: bytes = b"") -> bytes:
        """Ask whether a type A or type B card is in the field, with raw bytes (FoundCards)."""
        return await self._call(c.FIND_CARDS, data)

    async def transceive_b(self, data: bytes = b"") -> bytes:
        """Exchange raw ISO 14443-4 bytes with a type B card (Generic_B)."""
        return await self._call(c.TRANSCEIVE_B, data)

    async def sam_reset(self, data: bytes = b"") -> bytes:
        """Ask for the SAM's answer to reset, with raw bytes (SAM_ATR)."""
        return await self._call(c.SAM_RESET, data)

    async def sam_set_baudrate(self, data: bytes = b"") -> bytes:
        """Set the speed between the reader and its SAM, with raw bytes (SetBaudRateSAM)."""
        return await self._call(c.SAM_SET_BAUDRATE, data)

    async def sam_transceive(self, data: bytes = b"") -> bytes:
        """Exchange raw T=1 bytes with the SAM (SAM_GEN)."""
        return await self._call(c.SAM_TRANSCEIVE, data)

    async def raw(
        self,
        code: int,
        data: bytes = b"",
        *,
        extra_time: float = 0,
        repeatable: bool = False,
        allow_internal: bool = False,
    ) -> bytes:
        """Send any command, and return its reply's data. `extra_time` fills the TIME byte."""
        command = c.raw(code, extra_time, repeatable)
        if code in c.INTERNAL_CODES and not allow_internal:
            raise ValueError(
                f"command 0x{code:02X} is internal and can damage the reader; "
                "pass allow_internal=True if you are sure"
            )
        return await self._call(command, data)

    async def _in_one_step(
        self,
        command: Command[T],
        kind: KeyKind,
        uid: bytes | str | None,
        wake_all: bool,
        place: tuple[int, int],
        *rest: object,
    ) -> T:
        mode = _key_b_bit(kind)[0] | (uid is not None) << 1 | bool(wake_all)
        values = (mode, *place, bytes(4) if uid is None else Uid(uid)[-4:], *rest)
        command.encode(values)  # bad arguments must fail before the halt is sent
        async with self._channel.hold():
            # A card left awake would ignore the command's own request.
            if wake_all and not self.driver.search.empty_answers:
                await self.driver.search.rest_card()
            return await self.driver.seek(command, *values)

    def _same_card(self, command: Command[Any], wanted: bytes | str | None, found: Uid) -> Uid:
        """One line of the manual reverses the compare bit, so do not rely on the reader alone."""
        if wanted is not None and Uid(wanted)[-4:] != found:
            error = CorruptReplyError if command.code == c.HL_READ.code else OutcomeUnknownError
            problem = f"the reader acted on card {found} instead of {Uid(wanted)}; check both cards"
            raise self._channel.here(error(problem), command.name)
        return found if wanted is None else Uid(wanted)


def _span(block: int, count: int) -> int:
    """The bytes in `count` blocks from `block`, which must all be in one sector."""
    fields.byte("count", 1, 4)(count)
    fields.byte("block", 0, 256 - count)(block)
    if sector_of(block) != sector_of(last := block + count - 1):
        raise ValueError(f"blocks {block} to {last} must be in one sector, as a key opens only one")
    return count * BLOCK_SIZE
