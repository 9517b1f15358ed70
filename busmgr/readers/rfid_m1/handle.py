"""The RFID-M1 handle: one method for each command."""

from dataclasses import replace
from typing import Any, Literal, TypeVar

from busmgr.bus.holds import Purpose
from busmgr.cards import BLOCK_SIZE, Key, KeyKind, Uid, is_trailer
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
        return await self._call(c.GET_VERSION)

    async def identity(self) -> Identity:
        """The factory's serial number, and the reader's address."""
        return await self._call(c.GET_SERIAL_NUMBER)

    async def set_address(self, address: int, *, serial_number: bytes | str | None = None) -> None:
        """Store a new address, which this handle follows.

        With `serial_number` only that reader obeys, so an unaddressed handle can pick one of many.
        """
        self._channel.check_new_address(address)
        checked = serial_number is not None
        async with self._channel.hold(Purpose.RECONFIGURE):
            await self._call(
                c.SET_ADDRESS, checked, address, serial_number if checked else bytes(8)
            )
            self._channel.moved_to(address)

    async def set_baudrate(self, baudrate: int, *, force: bool = False) -> None:
        """Store a new speed. It applies once the reader is power-cycled: reopen the line then.

        Refused on a shared line without `force`.
        """
        if not force and baudrate in self.baudrates and baudrate != self.bus.baudrate:
            self._channel.require_alone(c.SET_BAUDRATE.name)
        await self._call(c.SET_BAUDRATE, baudrate)
        cure = "power-cycle the reader, then reopen the line at the new speed"
        self._channel.warn("speed stored", baudrate=baudrate, next=cure)

    async def user_info(self) -> bytes:
        return await self._call(c.GET_USER_INFO)

    async def set_user_info(self, info: bytes) -> None:
        """Store 32 bytes of your own in the reader."""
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
        """Switch the Wiegand output, until power-off unless `store` is set.

        `signal_reads` flashes and beeps on each card. `external_control` hands the LEDs and the
        buzzer to the reader's input pins.
        """
        mode = bool(enabled) << 4 | bool(signal_reads) << 1 | bool(external_control)
        await self._call(c.STORE_WIEGAND if store else c.SET_WIEGAND, mode)

    async def set_port(self, levels: int) -> None:
        """Set all eight outputs, with output 0 in the lowest bit (SetPort)."""
        await self.driver.set_port(0xFF, levels)

    async def port(self) -> int:
        return await self._call(c.GET_PORT)

    async def set_leds(self, *, red: bool = False, green: bool = False) -> None:
        await self._call(c.SET_LED, bool(green) << 1 | bool(red))

    async def blink(
        self, colour: Literal["red", "green", "both"], on: float = 0.5, cycles: int | None = 1
    ) -> None:
        """Light for `on` seconds in each of `cycles` seconds; None goes on for ever."""
        if cycles is not None:
            fields.byte("cycles", 0, _FOR_EVER - 1)(cycles)
        await self._call(c.BLINK_LED, colour, on, _FOR_EVER if cycles is None else cycles)

    async def set_buzzer(self, on: bool) -> None:
        await self._call(c.BUZZER, int(bool(on)), 0, 0, 0, 0, 0)

    async def play_buzzer(
        self,
        on: float,
        off: float = 0,
        second_on: float = 0,
        second_off: float = 0,
        cycles: int = 1,
    ) -> None:
        """Play two tones and two pauses, in seconds to the nearest tenth, `cycles` times."""
        await self._call(c.BUZZER, c.PLAY_PATTERN, on, off, second_on, second_off, cycles)

    async def reset_field(self, off_for: float = 0.01) -> None:
        """Cut the field for up to 25.5 ms, or with 0 until the next call."""
        await self._call(c.RESET_FIELD, off_for)

    # ISO 14443A. Run a sequence inside `async with reader.hold()`.

    async def request(self, wake_all: bool = True) -> int:
        """Wake idle cards, and halted ones too with `wake_all`. Returns the ATQA."""
        return await self._call(c.REQUEST, wake_all)

    async def anticollision(self, level: int = 1) -> Anticollision:
        _level(level)
        return await self._call(c.ANTICOLLISION[level])

    async def select(self, uid_part: bytes, level: int = 1) -> bool:
        """Select at one cascade level. Returns whether the UID is now complete."""
        _level(level)
        return (await self._call(c.SELECT[level], uid_part))[0] != c.MORE_LEVELS

    async def halt(self) -> None:
        await self._call(c.HALT)

    async def transceive(self, data: bytes, *, crc: bool = True) -> bytes:
        """Pass bytes to an SLE55Rxx card, and return its answer."""
        return await self._call(replace(c.TRANSCEIVE, time_byte=int(bool(crc))), data)

    # MIFARE Classic, with none of a session's safeguards

    async def load_key(self, key: Key) -> None:
        """Put a key in the buffer that `authenticate` uses."""
        await self._call(c.LOAD_KEY, key)

    async def load_stored_key(self, slot: int, kind: KeyKind = "A") -> None:
        await self._call(c.LOAD_STORED_KEY, kind, slot)

    async def store_key(self, slot: int, key: Key) -> None:
        """Keep a key in the reader. The `hl_` commands open sector n with slot n."""
        await self._call(c.STORE_KEY, fields.require_key(key).kind, slot, key)

    async def authenticate(self, uid: bytes | str, block: int, kind: KeyKind = "A") -> None:
        await self._call(c.AUTHENTICATE, kind, Uid(uid)[-4:], block)

    async def read_blocks(self, block: int, count: int = 1) -> bytes:
        """Up to four blocks of the authenticated sector."""
        return await self._call(c.sized(c.READ, _span(block, count)), block, count)

    async def write_blocks(self, block: int, data: bytes) -> None:
        count = len(c.blocks(data)) // BLOCK_SIZE
        _span(block, count)
        changes_keys = any(map(is_trailer, range(block, block + count)))
        await self._call(c.WRITE.once() if changes_keys else c.WRITE, block, count, data)

    async def read_value(self, block: int) -> int:
        return await self._call(c.READ_VALUE, ValueMode.READ, block, 0)

    async def init_value(self, block: int, value: int) -> None:
        await self._call(c.INIT_VALUE, ValueMode.INIT, block, value)

    async def increment(self, block: int, amount: int) -> None:
        """Leave the sum in the card's buffer, for `transfer`."""
        await self._call(c.CHANGE_VALUE, ValueMode.INCREMENT, block, amount)

    async def decrement(self, block: int, amount: int) -> None:
        """Leave the difference in the card's buffer, for `transfer`."""
        await self._call(c.CHANGE_VALUE, ValueMode.DECREMENT, block, amount)

    async def restore(self, block: int) -> None:
        """Copy a value into the card's buffer, for `transfer`."""
        await self._call(c.CHANGE_VALUE, ValueMode.RESTORE, block, 0)

    async def transfer(self, block: int) -> None:
        await self._call(c.TRANSFER, block)

    # High-level commands find the card and authenticate with a stored key, all in one.
    # With `uid`, they act on that card only. Values live in block 1 of a sector, backed up in 2.

    async def hl_request(self, wake_all: bool = True) -> Uid:
        """Select a card through all its cascade levels."""
        return await self._call(c.HL_REQUEST, wake_all)

    async def hl_read(
        self,
        block: int,
        count: int = 1,
        *,
        kind: KeyKind = "A",
        uid: bytes | str | None = None,
        wake_all: bool = True,
    ) -> Blocks:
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
        count = len(c.blocks(data)) // BLOCK_SIZE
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
        result = await self._in_one_step(c.HL_DECREMENT, kind, uid, wake_all, (0, sector), amount)
        self._same_card(c.HL_DECREMENT, uid, result.uid)
        return result

    async def hl_increment(
        self,
        sector: int,
        amount: int,
        *,
        kind: KeyKind = "A",
        uid: bytes | str | None = None,
        wake_all: bool = True,
    ) -> Balance:
        result = await self._in_one_step(c.HL_INCREMENT, kind, uid, wake_all, (0, sector), amount)
        self._same_card(c.HL_INCREMENT, uid, result.uid)
        return result

    # The manual names these and gives no layout, so they take and return raw bytes.

    async def power_save(self, data: bytes = b"") -> bytes:
        return await self._call(c.POWER_SAVE, data)

    async def request_b(self, data: bytes = b"") -> bytes:
        return await self._call(c.REQUEST_B, data)

    async def anticollision_b(self, data: bytes = b"") -> bytes:
        return await self._call(c.ANTICOLLISION_B, data)

    async def attrib_b(self, data: bytes = b"") -> bytes:
        return await self._call(c.ATTRIB_B, data)

    async def halt_b(self, data: bytes = b"") -> bytes:
        return await self._call(c.HALT_B, data)

    async def find_cards(self, data: bytes = b"") -> bytes:
        return await self._call(c.FIND_CARDS, data)

    async def transceive_b(self, data: bytes = b"") -> bytes:
        return await self._call(c.TRANSCEIVE_B, data)

    async def sam_reset(self, data: bytes = b"") -> bytes:
        return await self._call(c.SAM_RESET, data)

    async def sam_set_baudrate(self, data: bytes = b"") -> bytes:
        return await self._call(c.SAM_SET_BAUDRATE, data)

    async def sam_transceive(self, data: bytes = b"") -> bytes:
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
        values = (mode, *place, bytes(4) if uid is None else uid, *rest)
        command.encode(values)  # bad arguments must fail before the halt is sent
        async with self._channel.hold():
            # A card left awake would ignore the command's own request.
            if wake_all and not self.driver.search.empty_answers:
                await self.driver.search.rest_card()
            return await self._call(command, *values)

    def _same_card(self, command: Command[Any], wanted: bytes | str | None, found: Uid) -> Uid:
        """One line of the manual reverses the compare bit, so do not rely on the reader alone."""
        if wanted is not None and Uid(wanted) != found:
            error = CorruptReplyError if command.code == c.HL_READ.code else OutcomeUnknownError
            problem = f"the reader acted on card {found} instead of {Uid(wanted)}; check both cards"
            raise self._channel.here(error(problem), command.name)
        return found


def _span(block: int, count: int) -> int:
    """The bytes in `count` blocks from `block`, which must all exist."""
    fields.byte("count", 1, 4)(count)
    fields.byte("block", 0, 256 - count)(block)
    return count * BLOCK_SIZE
