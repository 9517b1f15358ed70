"""The simulated reader's side of the air: finding cards, and the commands for memory cards."""

from contextlib import suppress
from functools import partial
from typing import Literal, Protocol, TypeVar

from busmgr.cards import BLOCK_SIZE, KeyKind, encode_value
from busmgr.cards.uid import cascade_parts
from busmgr.readers.acg import Flag, Register, Status
from busmgr.readers.acg.commands import MAX_TAGS
from busmgr.readers.acg.registers import Configuration
from busmgr.readers.acg.tags import AIR_SPEEDS, PREFIXES
from busmgr.sim.cards.base import CardError, Failure, SimCard, State, TypeACard
from busmgr.sim.cards.classic import MifareClassic
from busmgr.sim.cards.smartcard import SmartCard
from busmgr.sim.cards.st import Sr176, StCard
from busmgr.sim.cards.type_b import TypeBCard
from busmgr.sim.cards.ultralight import PAGE_SIZE, Ultralight
from busmgr.sim.field import Field
from busmgr.sim.readers.acg.replies import Handlers, RefusalError, Reply, within

C = TypeVar("C")
Tag = TypeACard | TypeBCard | StCard

_PREFIX_OF = {family: prefix for prefix, family in PREFIXES.items()}
_KINDS: dict[int, KeyKind] = {0xAA: "A", 0xBB: "B", 0xFF: "A"}
_TRANSPORT_KEYS = {
    0xAA: bytes(range(0xA0, 0xA6)),
    0xBB: bytes(range(0xB0, 0xB6)),
    0xFF: b"\xff" * 6,
}
_FASTEST, _FRAME_SIZE = AIR_SPEEDS[424], 0x80
_SHORT_FRAME = 0xE3
_I_BLOCK, _HAS_CID, _HAS_NAD, _BLOCK_NUMBER = 0x02, 0x08, 0x04, 0x01
_LOW_BLOCKS = range(0x41)


class Firmware(Protocol):
    """The settings and quirks of the reader that a radio belongs to."""

    field: Field
    settings: Configuration
    reports_collisions: bool
    compares_read_back: bool
    needs_high_speed_select: bool
    needs_pcb: bool
    radio_errors: str
    atqa_order: Literal["little", "big"]
    empty_list: Literal["count", "N"]


class Radio:
    def __init__(self, reader: Firmware) -> None:
        self._reader = reader
        self._field = reader.field
        self.stored_keys = [b"\xff" * 6] * 32
        self.boot()

    def boot(self) -> None:
        self._tag: Tag | None = None
        self.prepared_speed: int | None = None
        self.activated = False
        self.file: int | None = None
        """The DESFire file that is selected, which is the reader's business, not the card's."""

    @property
    def block_size(self) -> int:
        return len(self._tag.blocks[0]) if isinstance(self._tag, StCard) else BLOCK_SIZE

    @property
    def family(self) -> str | None:
        """That of the card last selected."""
        return None if self._tag is None else self._tag.family

    def handlers(self) -> Handlers:
        return {
            b"s": ("", lambda: self._describe(self._select(self._first()))),
            b"m": ("*", self._multi_tag),
            b"h": ("B", self._high_speed),
            b"q": ("", self._halt),
            b"t": ("BB*", self._transfer),
            b"l": ("BB*", self._login),
            b"rb": ("B", self._read),
            b"wb": ("B*", self._write),
            b"r": ("B", lambda block: self._read(within(block, _LOW_BLOCKS))),
            b"w": ("B*", lambda block, data: self._write(within(block, _LOW_BLOCKS), data)),
            b"rv": ("B", self._value),
            b"wv": (">Bi", self._write_value),
            b"+": (">BI", partial(self._add, 1)),
            b"-": (">BI", partial(self._add, -1)),
            b"=": ("BB", self._copy),
            b"k": ("B", self._lock),
        }

    def sweep(self) -> list[Reply]:
        """One round of continuous read."""
        settings, seen = self._reader.settings, []
        for tag in self._tags()[: None if settings[Flag.MULTITAG] else 1]:
            self._select(tag)
            if not settings[Flag.PAGE_READ]:
                seen.append(self._describe(tag))
                continue
            blocks = range(settings[Register.PAGE_START], 256)[: settings[Register.PAGE_COUNT]]
            with suppress(CardError, RefusalError):
                seen += [Reply(data=b"".join(map(self._read, blocks)))] if blocks else []
        return seen

    def selected(self, kind: type[C]) -> C:
        tag = self._tag
        if tag not in self._field.powered(SimCard) or tag is None or tag.state is not State.ACTIVE:
            raise CardError(Failure.SILENT)
        if not isinstance(tag, kind):
            raise RefusalError(Status.WRONG_MODE)
        return tag

    def _tags(self, reset: bool = True) -> list[Tag]:
        self._field.switch(True)
        if reset:
            self._field.reset()
        types = self._reader.settings.tag_types
        tags = [tag for tag in self._field.cards if isinstance(tag, Tag) and tag.family in types]
        awake = [tag for tag in tags if tag.state is not State.HALTED]
        awake.sort(key=lambda tag: cascade_parts(tag.uid), reverse=True)  # as anticollision does
        return sorted(awake, key=lambda tag: types.index(tag.family))[:MAX_TAGS]

    def _first(self) -> Tag:
        if letters := self._reader.radio_errors:
            self._reader.radio_errors = letters[1:]
            raise RefusalError(Status(ord(letters[0])))
        if not (tags := self._tags()):
            raise CardError(Failure.SILENT)
        if len(tags) > 1 and self._reader.reports_collisions:
            raise RefusalError(Status.COLLISION)
        return tags[0]

    def _select(self, tag: Tag) -> Tag:
        self._tag, self.activated, self.file = tag, False, None
        self._field.settle()
        tag.reset()
        if isinstance(tag, TypeACard):
            tag.request(True)
            for level, part in enumerate(cascade_parts(tag.uid), 1):
                tag.select(level, part)
        elif isinstance(tag, TypeBCard):
            tag.request(True)
            tag.attrib()
        else:
            tag.select()
        return tag

    def _describe(self, tag: Tag) -> Reply:
        settings, data = self._reader.settings, bytes(tag.uid)
        if settings[Flag.EXTENDED_ID] and isinstance(tag, TypeACard):
            level = bytes([len(cascade_parts(tag.uid))])
            atqa = tag.atqa.to_bytes(2, self._reader.atqa_order)
            data = (atqa if settings[Flag.REQA_EXTENDED_ID] else level) + data
        elif settings[Flag.EXTENDED_ID] and isinstance(tag, TypeBCard):
            data = tag.atqb[1:] + b"\0"
        return Reply(_PREFIX_OF[tag.family] if settings[Flag.NEW_SERIAL_MODE] else b"", data)

    def _multi_tag(self, uid: bytes) -> Reply | list[Reply]:
        tags = self._tags(reset=not self._reader.settings[Flag.NO_MULTITAG_RESET])
        if not uid and (tags or self._reader.empty_list == "count"):
            return [*map(self._describe, tags), Reply(data=bytes([len(tags)]))]
        if not (wanted := [tag for tag in tags if tag.uid == uid]):
            raise CardError(Failure.SILENT)
        tag = self._select(wanted[0])
        speed = self.prepared_speed
        return self._describe(tag) if speed is None else self._activate(tag, speed)

    def _high_speed(self, option: int) -> Reply | bytes:
        action, speed = divmod(option, 16)
        within(option, range(0x39))
        if action != 3 and speed not in AIR_SPEEDS.values():
            raise RefusalError(Status.OUT_OF_RANGE)
        if action == 0:
            return self._activate(self._select(self._first()), speed)
        self.prepared_speed = speed if action == 1 else None
        return bytes([option])

    def _activate(self, tag: Tag, speed: int) -> Reply:
        if not isinstance(tag, SmartCard | TypeBCard):
            raise RefusalError(Status.FAILURE)
        ats = tag.answer_to_select() if isinstance(tag, SmartCard) else b""
        self.activated = True
        letters, data, _ = self._describe(tag)
        shown = ats if self._reader.settings[Flag.EXTENDED_ID] else b""
        return Reply(letters, data + shown + bytes([_FRAME_SIZE | min(speed, _FASTEST)]))

    def _halt(self) -> Reply:
        tag = self.selected(SimCard)
        if isinstance(tag, StCard):
            tag.complete()
        elif isinstance(tag, TypeACard | TypeBCard):
            tag.halt()
        return Reply(b"Q")

    def _transfer(self, length: int, option: int, data: bytes) -> bytes:
        within(length, range(len(data), len(data) + 1))
        if option == _SHORT_FRAME:
            answer = self._field.request(wake_all=data == b"\x52").to_bytes(2, "little")
        elif isinstance(tag := self.selected(SimCard), SmartCard | TypeBCard):
            if isinstance(tag, SmartCard) and not self.activated:
                self._activate(tag, 0)
            answer = self._exchange_block(tag, data)
        else:
            raise CardError(Failure.SILENT)
        return bytes([within(len(answer), range(255))]) + answer

    def _exchange_block(self, tag: SmartCard | TypeBCard, block: bytes) -> bytes:
        """A card answers an I-block with one of the same number, card ID and node address."""
        pcb = int.from_bytes(block[:1])
        if pcb & ~(_HAS_CID | _HAS_NAD | _BLOCK_NUMBER) == _I_BLOCK:
            start = 1 + bool(pcb & _HAS_CID) + bool(pcb & _HAS_NAD)
            return block[:start] + tag.exchange(block[start:])
        if self._reader.needs_pcb:
            raise CardError(Failure.SILENT)
        return tag.exchange(block)

    def _login(self, sector: int, key_type: int, key: bytes) -> Reply:
        within(sector, range(0x40))
        kind: KeyKind
        if key_type in _KINDS:
            kind, key = _KINDS[key_type], key or _TRANSPORT_KEYS[key_type]
        else:
            is_b, slot = divmod(within(key_type, range(0x10, 0x50)) - 0x10, 0x20)
            kind, key = "B" if is_b else "A", self.stored_keys[slot]
        self._classic().authenticate(sector * 4, kind, key)
        return Reply(b"L")

    def _read(self, block: int) -> bytes:
        tag = self.selected(SimCard)
        return (tag if isinstance(tag, Ultralight | StCard) else self._classic()).read(block)

    def _write(self, block: int, data: bytes) -> bytes:
        tag = self.selected(SimCard)
        if isinstance(tag, Ultralight):
            tag.write(block, data[:PAGE_SIZE])
        else:
            (tag if isinstance(tag, StCard) else self._classic()).write(block, data)
        if (read_back := self._read(block)) != data and self._reader.compares_read_back:
            raise RefusalError(Status.FAILURE)
        return read_back

    def _value(self, block: int) -> bytes:
        return self._classic().read_value(block).to_bytes(4, "big", signed=True)

    def _write_value(self, block: int, value: int) -> bytes:
        self._classic().write(block, encode_value(value, block))
        return self._value(block)

    def _add(self, sign: int, block: int, amount: int) -> bytes:
        card = self._classic()
        (card.increment if sign > 0 else card.decrement)(block, amount)
        card.transfer(block)
        return self._value(block)

    def _copy(self, source: int, target: int) -> bytes:
        self._classic().restore(source)
        self._classic().transfer(target)
        return self._value(target)

    def _lock(self, block: int) -> Reply:
        tag, bit = self.selected(Sr176), 1 << within(block, range(16)) // 2
        if tag.read(15)[1] & bit:
            raise RefusalError(Status.AUTHENTICATION)
        tag.protect(bit)
        return Reply(b"K", bytes([block]))

    def _classic(self) -> MifareClassic:
        self.selected(TypeACard)
        return self._field.selected(MifareClassic)
