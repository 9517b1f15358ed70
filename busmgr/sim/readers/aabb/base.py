"""What the simulated CR500 and SL500 share."""

import struct
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self, get_args

from busmgr.cards import KeyKind, encode_value
from busmgr.cards.uid import CASCADE_TAG
from busmgr.readers import Reader
from busmgr.readers.aabb import Status, frames
from busmgr.readers.aabb.driver import LED_VALUES, AabbDriver
from busmgr.readers.aabb.handle import checked_led_values
from busmgr.readers.command import Command
from busmgr.sim.cards.base import SAK_MORE_LEVELS, CardError, Failure, State
from busmgr.sim.cards.classic import MifareClassic
from busmgr.sim.cards.ultralight import Ultralight
from busmgr.sim.reader import SimReader

KINDS: dict[int, KeyKind] = {0x60: "A", 0x61: "B"}
WAKES_ALL = {0x26: False, 0x52: True}
_BAUDRATES = (4800, 9600, 14400, 19200, 28800, 38400, 57600, 115200)
_OTHER_IDS = {b"\x01\x01": 0xFFBF, b"\x07\x01": 0xBFBF, b"\x06\x02": 0x1211, b"\x16\x02": 0x1211}


class Handler(NamedTuple):
    layout: str | None
    """The arguments as a `struct` format, or None to pass on whatever came."""
    action: Callable[..., bytes | None]
    failure: Status = Status.BAD_PARAMETER
    """The status when the card fails, for whatever reason."""


class SimAabbReader(SimReader):
    """The switches are the ways in which real firmware differs.

    Args:
        failure_checksum: What the checksum of a failure covers: "full", "without-code",
            "without-status" or "status-only".
        no_card_status: The status for an empty field: 0x14 or 0x0D.
        broadcast_address: The address that every reader obeys; Ehuoyan modules want 0xFFFF.
        anonymous_broadcasts: Whether the reply to a broadcast carries 00 00, not the reader's ID.
            If that is left open, a broadcast to 0xFFFF is answered as FF FF.
        ignores_address: Whether it obeys every address, and keeps its ID when given another.
        stuffs_checksum: Whether a checksum of AA is followed by 00.
        model_ends_in_nul: Whether a NUL follows the model string.
        antenna_starts_off: Whether the field is off after power-up.
        commits_at_once: Whether increment and decrement need no transfer.
        wants_uid_size: Whether anticollision is refused without the argument 04.
        select_byte: What select returns; by default the card's SAK.
        hides_awake_cards: Whether the firmware repeats a request that an awake card ignored.
        varying_ids: Whether some replies carry the other IDs that the CR500 manual shows.
        led_values: What it takes for "red" and "green", where that is not 1 and 2.
        whole_uids: Whether anticollision gives all of a long UID.
        silent_to: The codes, such as "04 01", of commands that it obeys and never answers.
        model_name: Its model string, which may be empty.
        failure_status: One status for every failure of a card, such as 0x0A.
        edge_status: With this, cards answer a request and then fail, as at the field's edge.
        answers_after_beep: Whether a beep is answered only when it ends.
    """

    _known: ClassVar[Mapping[bytes, Command[Any]]]
    model_name: str

    def __init__(
        self,
        address: int | None = None,
        *,
        baudrate: int | None = None,
        device_time: float = 0.002,
        failure_checksum: frames.Checksum = "full",
        no_card_status: int = Status.REQUEST_FAILED,
        broadcast_address: int = 0x0000,
        anonymous_broadcasts: bool | None = None,
        ignores_address: bool = False,
        stuffs_checksum: bool = True,
        model_ends_in_nul: bool = False,
        antenna_starts_off: bool = False,
        commits_at_once: bool = False,
        wants_uid_size: bool = False,
        select_byte: int | None = None,
        hides_awake_cards: bool = False,
        varying_ids: bool = False,
        led_values: Mapping[str, int] = LED_VALUES,
        whole_uids: bool = False,
        silent_to: Collection[str] = (),
        model_name: str | None = None,
        failure_status: int | None = None,
        edge_status: int | None = None,
        answers_after_beep: bool = False,
    ) -> None:
        if failure_checksum not in get_args(frames.Checksum):
            choices = ", ".join(get_args(frames.Checksum))
            raise ValueError(f"failure_checksum must be one of {choices}, not {failure_checksum!r}")
        super().__init__(address, baudrate=baudrate, device_time=device_time)
        self.failure_checksum = failure_checksum
        self.no_card_status = no_card_status
        self.broadcast_address = broadcast_address
        self.anonymous_broadcasts = anonymous_broadcasts
        self.ignores_address = ignores_address
        self.stuffs_checksum = stuffs_checksum
        self.model_ends_in_nul = model_ends_in_nul
        self.antenna_starts_off = antenna_starts_off
        self.commits_at_once = commits_at_once
        self.wants_uid_size = wants_uid_size
        self.select_byte = select_byte
        self.hides_awake_cards = hides_awake_cards
        self.varying_ids = varying_ids
        self.led_values = checked_led_values(led_values)
        self.whole_uids = whole_uids
        self.silent_to = silent_to
        self.model_name = self.model_name if model_name is None else model_name
        self.failure_status = failure_status
        self.edge_status = edge_status
        self.answers_after_beep = answers_after_beep
        self._busy_for = 0.0
        self._next_baudrate: int | None = None
        self._handlers = {bytes.fromhex(code): how for code, how in self._command_table().items()}
        self._boot()

    @classmethod
    def like(cls, reader: Reader) -> Self:
        """One with this handle's address and LED values. At 0xFFFF it is an Ehuoyan module."""
        sim = super().like(reader)
        if reader.address == 0xFFFF:
            sim.broadcast_address = 0xFFFF
        if isinstance(reader.driver, AabbDriver):
            sim.led_values = dict(reader.driver.led_values)
        return sim

    def _boot(self) -> None:
        self.field.switch(not self.antenna_starts_off)

    def _hear(self, data: bytes) -> None:
        for address, code, arguments in self._frames(data, frames.START, frames.parse_request):
            broadcast = address == self.broadcast_address
            if not (broadcast or address == self.address or self.ignores_address):
                continue
            command = self._known.get(code)
            if self._accept(command.name if command else code.hex(" ").upper()):
                status, reply = self._obey(code, arguments)
                if code not in map(bytes.fromhex, self.silent_to):
                    self._reply(self._sender(code, broadcast), code, status, reply)
                self._busy_for = 0.0
                if self._next_baudrate:  # acknowledged at the old speed
                    self.baudrate, self._next_baudrate = self._next_baudrate, None

    def _sender(self, code: bytes, broadcast: bool) -> int:
        if self.varying_ids and code in _OTHER_IDS:
            return _OTHER_IDS[code]
        if broadcast and self.anonymous_broadcasts:
            return 0
        if broadcast and self.anonymous_broadcasts is None and self.broadcast_address == 0xFFFF:
            return 0xFFFF
        return self.address

    def _reply(self, sender: int, code: bytes, status: int, data: bytes) -> None:
        checksum = self.failure_checksum if status else "full"
        frame = frames.encode_reply(sender, code, status, data[: frames.MAX_DATA], checksum)
        unstuffed = not self.stuffs_checksum and frame.endswith(b"\xaa\x00")
        self._send(frame[:-1] if unstuffed else frame, self.device_time + self._busy_for)

    def _obey(self, code: bytes, arguments: bytes) -> tuple[int, bytes]:
        if code not in self._handlers:
            return Status.UNKNOWN_COMMAND, b""
        layout, action, failure = self._handlers[code]
        if self.edge_status is not None and failure is Status.SELECT_FAILED:
            self.field.settle()
            return self.edge_status, b""
        try:
            values = (arguments,) if layout is None else struct.unpack(f"<{layout}", arguments)
            return Status.OK, action(*values) or b""
        except CardError:
            usual = self.no_card_status if failure is Status.REQUEST_FAILED else failure
            return self.failure_status or usual, b""
        except (struct.error, LookupError):
            return Status.BAD_PARAMETER, b""

    def _command_table(self) -> dict[str, Handler]:
        select, read, write = Status.SELECT_FAILED, Status.READ_FAILED, Status.WRITE_FAILED
        return {
            "01 01": Handler("B", self._set_baudrate),
            "02 01": Handler("H", self._set_address),
            "03 01": Handler("", lambda: struct.pack("<H", self.address)),
            "04 01": Handler("", lambda: self.model_name.encode() + bytes(self.model_ends_in_nul)),
            "06 01": Handler("B", self._beep),
            "07 01": Handler("B", self._light),
            "0C 01": Handler("?", self.field.switch),
            "01 02": Handler("B", self._request, Status.REQUEST_FAILED),
            "02 02": Handler(None, self._anticollision, select),
            "03 02": Handler("4s", self._select, select),
            "04 02": Handler("", self.field.halt),
            "07 02": Handler("BB6s", self._authenticate, Status.AUTHENTICATION_FAILED),
            "08 02": Handler("B", self._read, read),
            "09 02": Handler("B16s", lambda *values: self._classic().write(*values), write),
            "0A 02": Handler("Bi", self._init_value, write),
            "0B 02": Handler("B", self._read_value, read),
            "0C 02": Handler("BI", partial(self._change, MifareClassic.decrement), write),
            "0D 02": Handler("BI", partial(self._change, MifareClassic.increment), write),
            "0E 02": Handler("B", lambda block: self._classic().restore(block), read),
            "0F 02": Handler("B", lambda block: self._classic().transfer(block), write),
            "12 02": Handler("", self._select_long, select),
            "13 02": Handler("B4s", self._write_page, write),
        }

    def _set_baudrate(self, code: int) -> None:
        self._next_baudrate = _BAUDRATES[code]

    def _set_address(self, address: int) -> None:
        if not self.ignores_address:
            self.address = address

    def _beep(self, length: int) -> None:
        self.beeps += length > 0
        self._busy_for = length * 0.01 * self.answers_after_beep

    def _light(self, colour: int) -> None:
        red, green = self.led_values["red"], self.led_values["green"]
        self.led = {red | green: "both", red: "red", green: "green", 0: "off"}[colour]

    def _request(self, mode: int) -> bytes:
        if self.hides_awake_cards:
            self.field.settle()
        return struct.pack("<H", self.field.request(WAKES_ALL[mode]))

    def _anticollision(self, size: bytes) -> bytes:
        if size != b"\x04" and (size or self.wants_uid_size):
            raise LookupError
        uid, level = self.field.anticollision()[0], 1
        while self.whole_uids and uid[-4] == CASCADE_TAG:
            if self.field.select(uid[-4:], level) != SAK_MORE_LEVELS:
                break
            level += 1
            uid = uid[:-4] + uid[-3:] + self.field.anticollision(level)[0]
        return uid

    def _select(self, uid: bytes) -> bytes:
        sak = self.field.select(uid)
        return bytes([sak if self.select_byte is None else self.select_byte])

    def _select_long(self) -> bytes:
        first = self.field.anticollision(1)[0]
        if self.field.select(first, 1) != SAK_MORE_LEVELS:
            self.field.settle()
            raise CardError(Failure.DENIED)
        second = self.field.anticollision(2)[0]
        self.field.select(second, 2)
        return first[1:] + second

    def _classic(self) -> MifareClassic:
        return self.field.selected(MifareClassic)

    def _authenticate(self, mode: int, block: int, key: bytes) -> None:
        self._classic().authenticate(block, KINDS[mode], key)

    def _read(self, block: int) -> bytes:
        for card in self.field.powered(Ultralight):
            if card.state is State.ACTIVE:
                return card.read(block)
        return self._classic().read(block)

    def _init_value(self, block: int, value: int) -> None:
        self._classic().write(block, encode_value(value, block))

    def _read_value(self, block: int) -> bytes:
        return struct.pack("<i", self._classic().read_value(block))

    def _change(
        self, change: Callable[[MifareClassic, int, int], None], block: int, amount: int
    ) -> None:
        card = self._classic()
        change(card, block, amount)
        if self.commits_at_once:
            card.transfer(block)

    def _write_page(self, page: int, data: bytes) -> None:
        self.field.selected(Ultralight).write(page, data)
