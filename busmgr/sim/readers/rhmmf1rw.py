"""A simulated RHMMF1RW."""

import struct
from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from typing import Literal

from busmgr.cards import KeyKind, blocks_of, sector_of
from busmgr.cards.key import FACTORY_KEY
from busmgr.readers.framing import BadFrameError, NotAFrameError
from busmgr.readers.rhmmf1rw import CheckStatus, Rhmmf1rw, Status, commands, frames
from busmgr.sim.cards.base import CardError, Failure, TypeACard
from busmgr.sim.cards.classic import MifareClassic
from busmgr.sim.reader import SimReader

_KINDS: tuple[KeyKind, KeyKind] = ("A", "B")
_CONFIG = 0x52
_AT_ONCE = 0.001
_PRODUCT_INFORMATION = b"SIMULATED READER"
_STATUS = {
    Failure.SILENT: Status.MI_NOTAGERR,
    Failure.WRONG_KEY: Status.MI_AUTHERR,
    Failure.UNAUTHENTICATED: Status.MI_NOTAUTHERR,
}
# Any other refusal by the card is named after the command that met it.
_REFUSED = {
    0x46: Status.MI_READERR,
    0x47: Status.MI_WRITEERR,
    0x48: Status.MI_INCRERR,
    0x49: Status.MI_DECRERR,
}


class _Phase(Enum):
    IDLE = auto()
    RECEIVING = auto()
    OFFERING = auto()
    """From the end of a command to the host's ACK."""


class _StatusError(Exception):
    def __init__(self, status: int) -> None:
        self.status = status


class SimRhmmf1rw(SimReader):
    """An RHMMF1RW that holds the host to the manual's time limits.

    Args:
        interface: Which version it is. Set_LED_Bit turns the LED off on one and red on the other.
        unconfigured: How it answers before Config and in standby: as if the field were empty,
            with an error status, or with an ACK and then no result. Or it needs no Config: it
            works from power-up, or any Request wakes it, from standby too.
        sector_numbering: Whether it knows a 4K card's big sectors, or takes every sector for
            four blocks.
        config_resets_led: Whether Config turns the LED off.
        hides_awake_cards: Whether the firmware repeats a request that an awake card ignored.
        slowest: Whether it takes all the time that the manual allows, at each step.
        answers_after_pattern: Whether it answers Buzzer when the sound has ended.
    """

    handle = Rhmmf1rw

    def __init__(
        self,
        address: int | None = None,
        *,
        baudrate: int | None = None,
        device_time: float = 0.002,
        interface: Literal["rs232", "usb"] = "rs232",
        unconfigured: Literal["no card", "error", "silent", "works", "wakes"] = "no card",
        sector_numbering: Literal["card", "fours"] = "card",
        config_resets_led: bool = False,
        hides_awake_cards: bool = False,
        slowest: bool = False,
        answers_after_pattern: bool = False,
    ) -> None:
        super().__init__(address, baudrate=baudrate, device_time=device_time)
        self.interface = interface
        self.unconfigured = unconfigured
        self.sector_numbering = sector_numbering
        self.config_resets_led = config_resets_led
        self.hides_awake_cards = hides_awake_cards
        self.slowest = slowest
        self.answers_after_pattern = answers_after_pattern
        self.damaged_requests = 0
        """How many of the coming commands to answer with COMM_ERR, and not carry out."""
        self.radio_error: int | None = None
        """The status that Request gives in place of its card, as at the edge of the field."""
        self.naks = 0
        """How many of the coming STXs to answer with NAK."""
        self.eeprom = bytearray(_PRODUCT_INFORMATION.ljust(commands.EEPROM_END, b"\0"))
        self._stored_keys = dict.fromkeys(
            ((kind, slot) for kind in _KINDS for slot in range(16)), bytes(FACTORY_KEY)
        )
        self._handlers = self._command_table()
        self._boot()

    def _boot(self) -> None:
        self._close()
        self._keys = dict(self._stored_keys)
        self._phase = _Phase.IDLE
        self._deaf_until = self._deadline = float("-inf")
        self._block = self._result = b""
        self._busy_for = 0.0
        if self.unconfigured == "works":
            self.configured = self.field.on = True

    # The handshake

    def _hear(self, data: bytes) -> None:
        character = 10 / (self.baudrate or self.handle.factory_baudrate)
        end = self._now()
        for index in range(len(data)):
            self._hear_byte(data[index : index + 1], end - (len(data) - 1 - index) * character)

    def _hear_byte(self, byte: bytes, at: float) -> None:
        if at < self._deaf_until:
            return
        if at > self._deadline:
            self._phase = _Phase.IDLE
        if self._phase is _Phase.RECEIVING:
            self._deadline = at + frames.BYTE_GAP
            self._receive(byte)
        elif self._phase is _Phase.OFFERING:
            if byte == frames.ACK:
                delay = frames.TURN_TIME if self.slowest else _AT_ONCE
                self._enter(_Phase.IDLE, self._send(self._result, delay))
        elif byte == frames.STX:
            refusing, self._block = self.naks > 0, b""
            self.naks -= refusing
            delay = frames.ACK_TIME if self.slowest else _AT_ONCE
            answered = self._send(frames.NAK if refusing else frames.ACK, delay, of_command=False)
            self._enter(_Phase.IDLE if refusing else _Phase.RECEIVING, answered)

    def _enter(self, phase: _Phase, spoken_at: float) -> None:
        """It hears nothing until it has spoken, and then waits only so long."""
        self._phase, self._deaf_until = phase, spoken_at
        self._deadline = spoken_at + frames.TURN_TIME

    def _receive(self, byte: bytes) -> None:
        self._block += byte
        try:
            parsed = frames.parse_block(self._block)
        except BadFrameError:
            self._offer(Status.MI_CODEERR)
        except NotAFrameError:
            self._offer(Status.COMM_ERR)
        else:
            if parsed is not None:
                self._phase = _Phase.IDLE
                self._take(parsed[0].code, parsed[0].data)

    def _offer(self, status: int, data: bytes = b"") -> None:
        self._result = frames.encode_block(self._block[0], status, data)
        delay = (frames.RESULT_TIME if self.slowest else self.device_time) + self._busy_for
        self._busy_for = 0.0
        self._enter(_Phase.OFFERING, self._send(frames.STX, delay))

    def _take(self, code: int, data: bytes) -> None:
        command = commands.BY_CODE.get(code)
        if not self._accept(command.name if command else f"0x{code:02X}"):
            return
        if self.damaged_requests:
            self.damaged_requests -= 1
            self._offer(Status.COMM_ERR)
        elif self.configured or code == _CONFIG or self.unconfigured not in ("error", "silent"):
            self._offer(*self._obey(code, data))
        elif self.unconfigured == "error":
            self._offer(Status.MI_QUIT)

    # The commands

    def _obey(self, code: int, data: bytes) -> tuple[int, bytes]:
        try:
            layout, handler = self._handlers[code]
            arguments = (data,) if layout is None else struct.unpack("<" + layout, data)
            return Status.MI_OK, handler(*arguments) or b""
        except CardError as error:
            return _STATUS.get(error.failure, _REFUSED.get(code, Status.MI_TRANSERR)), b""
        except _StatusError as refusal:
            return refusal.status, b""
        except (struct.error, LookupError, ValueError):
            return Status.COMM_ERR, b""

    def _command_table(self) -> dict[int, tuple[str | None, Callable[..., bytes | None]]]:
        """Each command's arguments as a `struct` format, or None if they vary, and its handler."""
        return {
            0x3F: ("", self._close),
            0x41: ("B", self._request),
            0x42: ("x", partial(self._anticollision, True)),
            0x43: ("4s", lambda uid: bytes([self.field.select(uid)])),
            0x44: ("BB", lambda mode, sector: self._use_slot(mode, sector, sector)),
            0x45: ("", self.field.halt),
            0x46: ("B", lambda block: self._card().read(block)),
            0x47: ("B16s", lambda block, data: self._card().write(block, data)),
            0x48: ("BI", lambda block, amount: self._card().increment(block, amount)),
            0x49: ("BI", lambda block, amount: self._card().decrement(block, amount)),
            0x4A: ("B", lambda block: self._card().restore(block)),
            0x4B: ("B", lambda block: self._card().transfer(block)),
            0x4C: ("BB6s", self._load_key),
            0x4E: ("B", self._reset_field),
            0x50: ("", self._set_led_bit),
            0x51: ("", partial(setattr, self, "led", "green")),
            0x52: ("", self._config),
            0x53: ("4sBB16s", self._check_write),
            0x60: ("xBBB", self._buzz),
            0x61: ("BB", self._read_eeprom),
            0x62: (None, self._write_eeprom),
            0x70: (None, self._value),
            0x71: ("?x", self._anticollision),
            0x72: ("BBB", self._use_slot),
            0x73: ("BB6s", self._authenticate),
        }

    def _close(self) -> None:
        self.configured = False
        self.field.switch(False)

    def _config(self) -> None:
        self.configured = True
        self._keys = dict(self._stored_keys)
        self.field.reset()
        self.field.on = True
        if self.config_resets_led:
            self.led = "off"

    def _reset_field(self, off_time: int) -> None:
        self.field.reset()
        self.field.on = self.configured and off_time > 0
        self._busy_for = off_time / 1000

    def _set_led_bit(self) -> None:
        self.led = "red" if self.interface == "usb" else "off"

    def _buzz(self, on: int, off: int, cycles: int) -> None:
        self.beeps += bool(on and cycles)
        if self.answers_after_pattern:
            self._busy_for = (on + off) * cycles * 0.015

    def _read_eeprom(self, address: int, size: int) -> bytes:
        return bytes(self.eeprom[_span(address, size, 0)])

    def _write_eeprom(self, arguments: bytes) -> None:
        address, size, data = struct.unpack(f"BB{arguments[1]}s", arguments)
        self.eeprom[_span(address, size, 0x30)] = data

    def _load_key(self, mode: int, slot: int, key: bytes) -> None:
        self._stored_keys[_KINDS[mode], range(16)[slot]] = key

    def _request(self, mode: int) -> bytes:
        wake_all = (False, True)[mode]
        if self.unconfigured == "wakes":
            self.configured = self.field.on = True
        if self.radio_error is not None and self.field.powered(TypeACard):
            raise _StatusError(self.radio_error)
        if self.hides_awake_cards:
            self.field.settle()
        return struct.pack("<H", self.field.request(wake_all))

    def _anticollision(self, allow_several: bool) -> bytes:
        part, several = self.field.anticollision()
        if several and not allow_several:
            raise _StatusError(Status.MI_COLLERR)
        return part

    def _card(self) -> MifareClassic:
        return self.field.selected(MifareClassic)

    def _use_slot(self, mode: int, sector: int, slot: int) -> None:
        self._authenticate(mode, sector, self._keys[_KINDS[mode], slot])

    def _authenticate(self, mode: int, sector: int, key: bytes) -> None:
        block = sector * 4 if self.sector_numbering == "fours" else blocks_of(sector)[0]
        self._card().authenticate(block, _KINDS[mode], key)

    def _check_write(self, uid: bytes, mode: int, block: int, data: bytes) -> None:
        try:
            self.field.settle()
            self.field.request(wake_all=True)
            self.field.select(uid)
            self._use_slot(mode, sector_of(block), sector_of(block))
            found = self._card().read(block)
        except CardError:
            raise _StatusError(CheckStatus.MIS_CHK_FAILED) from None
        if found != data:
            raise _StatusError(CheckStatus.MIS_CHK_COMPERR)

    def _value(self, arguments: bytes) -> None:
        if arguments[0] == 0xC2:
            block, target = struct.unpack("xBB", arguments)
            self._card().restore(block)
        else:
            mode, block, amount, target = struct.unpack("<BBIB", arguments)
            change = {0xC0: MifareClassic.decrement, 0xC1: MifareClassic.increment}[mode]
            change(self._card(), block, amount)
        self._card().transfer(target)


def _span(address: int, size: int, lowest: int) -> slice:
    if not (0 < size < 20 and lowest <= address <= commands.EEPROM_END - size):
        raise _StatusError(Status.COMM_ERR)
    return slice(address, address + size)
