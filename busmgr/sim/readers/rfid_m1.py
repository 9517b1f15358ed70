"""A simulated RFID-M1."""

import struct
from collections.abc import Callable
from functools import partial
from typing import Literal

from busmgr.cards import BLOCK_SIZE, KeyKind, blocks_of, encode_value, sector_of
from busmgr.cards.key import FACTORY_KEY
from busmgr.readers.rfid_m1 import RfidM1, Status, commands, frames
from busmgr.sim.cards.base import SAK_MORE_LEVELS, CardError, Failure, TypeACard
from busmgr.sim.cards.classic import MifareClassic
from busmgr.sim.cards.ultralight import PAGE_SIZE, Ultralight
from busmgr.sim.reader import SimReader
from busmgr.sim.readers.arguments import unpack

_KINDS: dict[int, KeyKind] = {0x60: "A", 0x61: "B"}
_FIRST_RADIO_CODE = 0x30
_WIEGAND_ON = 0x10
_LEDS = ("off", "red", "green", "both")
_STATUS = {
    Failure.SILENT: Status.NOTAG_ERR,
    Failure.WRONG_KEY: Status.MF_AUTHERR,
    Failure.UNAUTHENTICATED: Status.MF_NOAUTHERR,
    Failure.DENIED: Status.CRD_ERR,
    Failure.NOT_A_VALUE: Status.MF_VALFMT,
}


class _StatusError(Exception):
    def __init__(self, status: int, data: bytes = b"") -> None:
        self.status, self.data = status, data


class SimRfidM1(SimReader):
    """An RFID-M1. Commands that the manual leaves undescribed answer CMD_ERR.

    Args:
        echoes_sequence: Whether replies carry the request's SEQ, as in later firmware.
        uid_format: How the high-level request returns a UID: alone, after a length byte, after
            a length byte and padded to 11 bytes, or alone and filled with zeros to 11 bytes.
        hides_awake_cards: Whether the firmware repeats a request that an awake card ignored.
        separate_inputs: Whether GetPort shows the inputs alone, and not the outputs as well.
        radio_time: The seconds that a radio command takes while a card is in the field.
        answers_after_pattern: Whether it answers for the buzzer and a blinking LED at their end.
        announces_cards: Whether, with Wiegand on, it sends the UID of each new card unasked. The
            frame comes at the worst moment: just ahead of the next answer.
        keeps_settings: Whether it answers a new address or speed with the old one.
    """

    handle = RfidM1
    factory_address = 1

    def __init__(
        self,
        address: int | None = None,
        *,
        baudrate: int | None = None,
        device_time: float = 0.002,
        echoes_sequence: bool = True,
        uid_format: Literal["bare", "counted", "padded", "zero-filled"] = "bare",
        hides_awake_cards: bool = False,
        separate_inputs: bool = False,
        radio_time: float | None = None,
        answers_after_pattern: bool = False,
        announces_cards: bool = False,
        keeps_settings: bool = False,
    ) -> None:
        super().__init__(address, baudrate=baudrate, device_time=device_time)
        self.echoes_sequence = echoes_sequence
        self.uid_format = uid_format
        self.hides_awake_cards = hides_awake_cards
        self.separate_inputs = separate_inputs
        self.radio_time = radio_time
        self.answers_after_pattern = answers_after_pattern
        self.announces_cards = announces_cards
        self.keeps_settings = keeps_settings
        self.damaged_requests = 0
        """How many of the coming requests to answer with CHKSUM_ERR, and not carry out."""
        self.radio_error: int | None = None
        """The status that a search gives in place of its card, as at the edge of the field."""
        self.version = "RFID-M1 V2.10"
        self.inputs = [False] * 8
        """Set an item to close a contact."""
        self.serial_number = b"SIM%05d" % self.address
        self.user_info = bytes(32)
        self._stored_baudrate: int | None = None
        self._stored_wiegand = 0
        self._stored_keys = {
            (kind, slot): bytes(FACTORY_KEY) for kind in "AB" for slot in range(16)
        }
        self._handlers = self._command_table()
        self._boot()

    @property
    def outputs(self) -> tuple[bool, ...]:
        """Whether each output is on. `port` holds the same as a byte."""
        return tuple(bool(self.port >> bit & 1) for bit in range(8))

    def _boot(self) -> None:
        self.baudrate = self._stored_baudrate or self.baudrate
        self.wiegand = self._stored_wiegand
        self.port = 0
        self._announced: list[TypeACard] = []
        self._key = bytes(6)

    def _hear(self, data: bytes) -> None:
        for request in self._frames(data, frames.STX, frames.parse_request):
            if request.address not in (0, self.address):
                continue
            command = commands.BY_CODE.get(request.command)
            if self._accept(command.name if command else f"0x{request.command:02X}"):
                self._announce()
                self._busy_for = 0.0
                status, reply = self._obey(request.command, request.data)
                sequence = request.sequence if self.echoes_sequence else 0x80
                frame = frames.encode_reply(sequence, self.address, status, reply)
                self._send(frame, self._time_for(request.command) + self._busy_for)

    def _time_for(self, code: int) -> float:
        if self.radio_time is None or code < _FIRST_RADIO_CODE or not self.field.cards:
            return self.device_time
        return self.radio_time

    def _announce(self) -> None:
        if self.announces_cards and self.wiegand & _WIEGAND_ON:
            earlier, self._announced = self._announced, self.field.powered(TypeACard)
            for card in self._announced:
                if card not in earlier:
                    frame = frames.encode_reply(0x80, self.address, 0, self._formatted(card.uid))
                    self._send(frame, 0, of_command=False)

    def _obey(self, code: int, data: bytes) -> tuple[int, bytes]:
        if self.damaged_requests:
            self.damaged_requests -= 1
            return Status.CHKSUM_ERR, b""
        if code not in self._handlers:
            return Status.CMD_ERR, b""
        layout, handler = self._handlers[code]
        try:
            return Status.OK, handler(*unpack("<" + layout, data)) or b""
        except CardError as error:
            return _STATUS[error.failure], b""
        except _StatusError as outcome:
            return outcome.status, outcome.data
        except (struct.error, LookupError, ValueError):
            return Status.PARA_ERR, b""

    def _command_table(self) -> dict[int, tuple[str, Callable[..., bytes | None]]]:
        """Each command's arguments as a `struct` format, where * is "the rest", and its handler."""
        return {
            0x06: ("?B8s", self._set_address),
            0x07: ("B", self._set_baudrate),
            0x09: ("", lambda: self.serial_number + bytes([self.address, 0])),
            0x0A: ("", lambda: bytes([self.address]) + self.version.encode()),
            0x0B: ("32s", partial(setattr, self, "user_info")),
            0x0C: ("", lambda: self.user_info),
            0x12: ("B", self._store_wiegand),
            0x13: ("B", partial(setattr, self, "wiegand")),
            0x21: ("B", partial(setattr, self, "port")),
            0x22: ("", self._get_port),
            0x24: ("B", self._set_led),
            0x25: ("BxB", self._blink),
            0x26: ("6B", self._buzz),
            0x27: ("B", self._reset_field),
            0x30: ("B", self._request),
            0x31: ("", partial(self._anticollision, 1)),
            0x38: ("", partial(self._anticollision, 2)),
            0x3A: ("", partial(self._anticollision, 3)),
            0x32: ("4s", partial(self._select, 1)),
            0x39: ("4s", partial(self._select, 2)),
            0x3B: ("4s", partial(self._select, 3)),
            0x33: ("", self.field.halt),
            0x34: ("B*", self._transceive),
            0x40: ("B4sB", self._authenticate),
            0x41: ("BB", self._read),
            0x42: ("BB*", self._write),
            0x43: ("B", lambda block: self._card().transfer(block)),
            0x44: ("BBi", self._value),
            0x45: ("6s", partial(setattr, self, "_key")),
            0x46: ("BB", self._load_stored_key),
            0x47: ("BB6s", self._store_key),
            0x90: ("BBB4s", self._hl_read),
            0x91: ("BBB4s*", self._hl_write),
            0x92: ("BxB4si", self._hl_init_value),
            0x93: ("BxB4si", partial(self._hl_change, MifareClassic.decrement)),
            0x94: ("BxB4si", partial(self._hl_change, MifareClassic.increment)),
            0x98: ("?", self._hl_request),
        }

    def _set_address(self, check: bool, address: int, serial_number: bytes) -> bytes:
        if check and serial_number != self.serial_number:
            raise _StatusError(Status.PARA_ERR)
        if not self.keeps_settings:
            self.address = address
        return bytes([self.address])

    def _set_baudrate(self, code: int) -> bytes:
        speeds = (9600, 19200, 38400, 57600, 76800, 115200)
        if self.keeps_settings:
            return bytes([speeds.index(self.baudrate)])
        self._stored_baudrate = speeds[code]
        return bytes([code])

    def _store_wiegand(self, mode: int) -> None:
        self.wiegand = self._stored_wiegand = mode

    def _get_port(self) -> bytes:
        inputs = sum(active << bit for bit, active in enumerate(self.inputs))
        return bytes([inputs if self.separate_inputs else inputs | self.port])

    def _set_led(self, bits: int) -> None:
        self.led = _LEDS[bits]

    def _blink(self, bits: int, cycles: int) -> None:
        self._set_led(bits)
        if self.answers_after_pattern and cycles != 0xFF:
            self._busy_for = cycles

    def _buzz(self, mode: int, *pattern: int) -> None:
        self.beeps += {0: 0, 1: 1, 4: 1}[mode]
        if self.answers_after_pattern and mode == 4:
            self._busy_for = sum(pattern[:4]) * pattern[4] / 10

    def _reset_field(self, off_time: int) -> None:
        self.field.reset()
        self.field.on = off_time > 0
        self._busy_for = off_time / 10_000

    def _request(self, mode: int) -> bytes:
        wake_all = {0x26: False, 0x52: True}[mode]
        self._start_search()
        return self.field.request(wake_all).to_bytes(2, "little")

    def _start_search(self) -> None:
        if self.radio_error is not None and self.field.powered(TypeACard):
            raise _StatusError(self.radio_error)
        if self.hides_awake_cards:
            self.field.settle()

    def _anticollision(self, level: int) -> bytes:
        part, several = self.field.anticollision(level)
        return part + bytes([several])

    def _select(self, level: int, part: bytes) -> bytes:
        if self.field.select(part, level) == SAK_MORE_LEVELS:
            raise _StatusError(commands.MORE_LEVELS, part)
        return part

    def _transceive(self, size: int, data: bytes) -> None:
        raise CardError(Failure.SILENT)  # there is no simulated SLE55Rxx card to answer

    def _card(self) -> MifareClassic:
        return self.field.selected(MifareClassic)

    def _memory(self) -> MifareClassic | Ultralight:
        card = self.field.selected(TypeACard)
        return card if isinstance(card, Ultralight) else self._card()

    def _authenticate(self, mode: int, uid: bytes, block: int) -> None:
        card = self._card()
        if uid != card.uid[-4:]:
            raise card.refuse(Failure.WRONG_KEY)
        card.authenticate(block, _KINDS[mode], self._key)

    def _read(self, block: int, count: int) -> bytes:
        return b"".join(self._memory().read(number) for number in _span(block, count))

    def _write(self, block: int, count: int, data: bytes) -> None:
        parts = struct.unpack(f"{BLOCK_SIZE}s" * count, data)
        for number, part in zip(_span(block, count), parts, strict=True):
            card = self._memory()
            card.write(number, part[:PAGE_SIZE] if isinstance(card, Ultralight) else part)

    def _value(self, mode: int, block: int, value: int) -> bytes:
        card = self._card()
        operations: dict[int, Callable[[], int | None]] = {
            0xC0: lambda: card.decrement(block, value),
            0xC1: lambda: card.increment(block, value),
            0xC2: lambda: card.restore(block),
            0xC3: lambda: card.read_value(block),
            0xC4: lambda: card.write(block, encode_value(value, block)),
        }
        return struct.pack("<i", operations[mode]() or 0)

    def _load_stored_key(self, mode: int, slot: int) -> None:
        self._key = self._stored_keys[_KINDS[mode], slot]

    def _store_key(self, mode: int, slot: int, key: bytes) -> None:
        self._stored_keys[_KINDS[mode], range(16)[slot]] = key

    def _hl_request(self, wake_all: bool) -> bytes:
        self._start_search()
        return self._formatted(self.field.activate(wake_all).uid)

    def _formatted(self, uid: bytes) -> bytes:
        data = bytes([len(uid)]) + uid if self.uid_format in ("counted", "padded") else uid
        return data.ljust(11, b"\0") if self.uid_format in ("padded", "zero-filled") else data

    def _open(self, mode: int, block: int, uid: bytes) -> MifareClassic:
        self._start_search()
        found = self.field.activate(bool(mode & 1))
        if mode & 2 and found.uid[-4:] != uid:
            raise _StatusError(Status.MF_SERNRERR)
        kind: KeyKind = "B" if mode & 4 else "A"
        card = self._card()
        card.authenticate(block, kind, self._stored_keys[kind, sector_of(block)])
        return card

    def _hl_read(self, mode: int, count: int, block: int, uid: bytes) -> bytes:
        return self._open(mode, block, uid).uid[-4:] + self._read(block, count)

    def _hl_write(self, mode: int, count: int, block: int, uid: bytes, data: bytes) -> bytes:
        card = self._open(mode, block, uid)
        self._write(block, count, data)
        return card.uid[-4:]

    def _hl_init_value(self, mode: int, sector: int, uid: bytes, value: int) -> bytes:
        block, backup = blocks_of(sector)[1:3]
        card = self._open(mode, block, uid)
        for number in block, backup:
            card.write(number, encode_value(value, block))
        return card.uid[-4:]

    def _hl_change(
        self,
        change: Callable[[MifareClassic, int, int], None],
        mode: int,
        sector: int,
        uid: bytes,
        amount: int,
    ) -> bytes:
        block, backup = blocks_of(sector)[1:3]
        card = self._open(mode, block, uid)
        change(card, block, amount)
        card.transfer(block)
        card.restore(block)
        card.transfer(backup)
        return card.uid[-4:] + struct.pack("<i", card.read_value(block))


def _span(block: int, count: int) -> range:
    if not 1 <= count <= 4:
        raise _StatusError(Status.PARA_ERR)
    return range(block, block + count)
