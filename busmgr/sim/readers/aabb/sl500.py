"""A simulated SL500."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, TypeVar

from busmgr.readers.aabb import Sl500, Status, commands
from busmgr.sim.cards.base import CardError, Failure, State
from busmgr.sim.cards.shc1102 import Shc1102
from busmgr.sim.cards.smartcard import SmartCard
from busmgr.sim.cards.st import Sr176, Srix4k, StCard
from busmgr.sim.cards.type_b import At88rf020, TypeBCard
from busmgr.sim.cards.ultralight import UltralightC
from busmgr.sim.readers.aabb.base import WAKES_ALL, Handler, SimAabbReader
from busmgr.sim.readers.aabb.vicinity import Vicinity

C = TypeVar("C", bound=TypeBCard | StCard)

_MODES_OF_VARIANT = {"L": "A", "A": "A", "D": "1", "F": "ABr1"}
# A code's second byte says which kind of card it is for.
_MODES_OF_GROUP = {0x02: "A", 0x03: "Br", 0x04: "r", 0x05: "B", 0x06: "1", 0x10: "1"}
_APDU = b"\x11\x02"


class SimSl500(SimAabbReader):
    """An SL500. At power-off it forgets its card type, and any change of speed.

    Args:
        variant: Which commands it has. The F has them all.
        whole_system_information: Whether ISO 15693 system information is passed on as the tag
            sends it, rather than cut down to UID, DSFID and AFI.
        most_blocks: The most blocks, or their lock states, that one ISO 15693 read returns.
        echoes_writes: Whether an SRIX4K write returns the block as it then is.
        switches: Those of `SimAabbReader`.
    """

    handle = Sl500
    factory_address = 0x1211
    _known = commands.SL500

    def __init__(
        self,
        address: int | None = None,
        *,
        variant: Literal["L", "A", "D", "F"] = "F",
        whole_system_information: bool = False,
        most_blocks: int = 255,
        echoes_writes: bool = False,
        **switches: Any,
    ) -> None:
        if variant not in _MODES_OF_VARIANT:
            raise ValueError(f"variant must be L, A, D or F, not {variant!r}")
        self.variant = variant
        self.model_name = f"SL500{variant}-0608"
        self._whole_system_information = whole_system_information
        self._most_blocks = most_blocks
        self.echoes_writes = echoes_writes
        self._first_baudrate: int | None = None
        super().__init__(address, **switches)

    def _boot(self) -> None:
        super()._boot()
        self.baudrate = self._first_baudrate or self.baudrate
        self.card_type = _MODES_OF_VARIANT[self.variant][0]
        """The letter of its mode: A, B, r or 1."""

    def _obey(self, code: bytes, arguments: bytes) -> tuple[int, bytes]:
        if code not in commands.SL500 or self.variant not in commands.SL500[code].variants:
            return Status.UNKNOWN_COMMAND, b""
        modes = "AB" if code == _APDU else _MODES_OF_GROUP.get(code[1])
        if modes is not None and self.card_type not in modes:
            return self.no_card_status, b""
        return super()._obey(code, arguments)

    def _command_table(self) -> dict[str, Handler]:
        absent, reset = Status.REQUEST_FAILED, Status.RESET_FAILED
        login, read, write = Status.AUTHENTICATION_FAILED, Status.READ_FAILED, Status.WRITE_FAILED
        ultralight = partial(_on, lambda: self.field.selected(UltralightC))
        shc1102 = partial(_on, self._awake_shc1102)
        at88, sr176, srix4k, st = (
            partial(_on, partial(self._active, kind)) for kind in (At88rf020, Sr176, Srix4k, StCard)
        )
        return {
            **super()._command_table(),
            **Vicinity(
                self.field, self._whole_system_information, self._most_blocks
            ).command_table(),
            "08 01": Handler("B", self._set_card_type),
            "40 02": Handler("", ultralight(UltralightC.challenge), login),
            "41 02": Handler("8s", ultralight(UltralightC.respond), login),
            "42 02": Handler("16s", ultralight(UltralightC.change_key), write),
            "10 02": Handler("B", partial(self._activate, 4), reset),
            "30 02": Handler("B", partial(self._activate, 7), reset),
            "11 02": Handler(None, self._exchange_apdu, absent),
            "20 02": Handler("4s", shc1102(Shc1102.authenticate), login),
            "21 02": Handler("B", shc1102(Shc1102.read), read),
            "22 02": Handler("B4s", shc1102(Shc1102.write), write),
            "01 03": Handler("?", self._request_b, absent),
            "01 04": Handler("8s", at88(At88rf020.check_password), login),
            "02 04": Handler("B", at88(At88rf020.read), read),
            "03 04": Handler("B8s", at88(At88rf020.write), write),
            "04 04": Handler("4s", at88(At88rf020.lock), write),
            "05 04": Handler("6s", at88(At88rf020.count), write),
            "06 04": Handler("", at88(At88rf020.halt), absent),
            "01 05": Handler("", self._select_st, absent),
            "02 05": Handler("", st(StCard.complete), absent),
            "03 05": Handler("B", sr176(Sr176.read), read),
            "04 05": Handler("B2s", sr176(Sr176.write), write),
            "05 05": Handler("B", sr176(Sr176.protect), write),
            "06 05": Handler("B", srix4k(Srix4k.read), read),
            "07 05": Handler("B4s", srix4k(self._write_srix4k), write),
            "09 05": Handler("", srix4k(Srix4k.read_uid), read),
        }

    def _set_baudrate(self, code: int) -> None:
        self._first_baudrate = self._first_baudrate or self.baudrate
        super()._set_baudrate(code)

    def _set_card_type(self, letter: int) -> None:
        if chr(letter) not in _MODES_OF_VARIANT[self.variant]:
            raise LookupError
        self.card_type = chr(letter)

    def _activate(self, uid_size: int, mode: int) -> bytes:
        if self.hides_awake_cards:
            self.field.settle()
        card = self.field.activate(WAKES_ALL[mode])
        if not isinstance(card, SmartCard) or len(card.uid) != uid_size:
            raise card.refuse(Failure.DENIED)
        return card.uid + card.answer_to_select()

    def _exchange_apdu(self, apdu: bytes) -> bytes:
        if self.card_type == "A":
            return self.field.selected(SmartCard).exchange(apdu)
        return self._active(TypeBCard).exchange(apdu)

    def _awake_shc1102(self) -> Shc1102:
        for card in self.field.powered(Shc1102):
            if card.awake:
                return card
        raise CardError(Failure.SILENT)

    def _active(self, kind: type[C]) -> C:
        for card in self.field.powered(kind):
            if card.state is State.ACTIVE:
                return card
        raise CardError(Failure.SILENT)

    def _write_srix4k(self, card: Srix4k, block: int, data: bytes) -> bytes | None:
        card.write(block, data)
        return card.read(block) if self.echoes_writes else None

    def _request_b(self, wake_all: bool) -> bytes:
        for card in self.field.powered(TypeBCard):
            if card.request(wake_all):
                card.attrib()
                return card.atqb
        raise CardError(Failure.SILENT)

    def _select_st(self) -> bytes:
        for card in self.field.powered(StCard):
            if card.select():
                return bytes([card.chip_id])
        raise CardError(Failure.SILENT)


def _on(
    find: Callable[[], Any], method: Callable[..., bytes | None]
) -> Callable[..., bytes | None]:
    """A handler that calls a card's method, on whichever card `find` gives at the time."""
    return lambda *values: method(find(), *values)
