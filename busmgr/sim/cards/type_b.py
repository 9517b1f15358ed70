"""ISO 14443B cards: one that speaks APDUs, and the AT88RF020 memory card."""

from busmgr.readers import fields
from busmgr.sim.cards.base import CardError, Failure, SimCard, State
from busmgr.sim.cards.smartcard import Application, FileApplication, reset_application

_PAGE_SIZE = 8
_ID_PAGE, _COUNTER_PAGE, _PASSWORD_PAGE = 0, 2, 3


class TypeBCard(SimCard):
    """Its UID is its PUPI. Once selected it ignores requests, until halted or out of the field."""

    family = "iso14443b"

    def __init__(self, uid: bytes | str, application: Application | None = None) -> None:
        super().__init__(uid)
        if len(self.uid) != 4:
            raise ValueError(f"an ISO 14443B PUPI has 4 bytes, not {len(self.uid)}")
        self.application = application or FileApplication()
        self.application_data = bytes(4)
        self.protocol_info = b"\x00\x81\x71"
        self.state = State.IDLE

    @property
    def atqb(self) -> bytes:
        return b"\x50" + self.uid + self.application_data + self.protocol_info

    def reset(self) -> None:
        self._leave(State.IDLE)

    def request(self, wake_all: bool) -> bool:
        """REQB, or WUPB with `wake_all`. Returns whether the card answers with its `atqb`."""
        if self.state is State.ACTIVE or (self.state is State.HALTED and not wake_all):
            return False
        self.state = State.READY
        return True

    def attrib(self) -> None:
        if self.state is not State.READY:
            raise CardError(Failure.SILENT)
        self.state = State.ACTIVE

    def halt(self) -> None:
        """HLTB or DESELECT."""
        if self.state is not State.IDLE:
            self._leave(State.HALTED)

    def exchange(self, apdu: bytes) -> bytes:
        self._require_selected()
        return self.application(apdu)

    def _leave(self, state: State) -> None:
        self.state = state
        reset_application(self.application)

    def _require_selected(self) -> None:
        if self.state is not State.ACTIVE:
            raise CardError(Failure.SILENT)


class At88rf020(TypeBCard):
    """Thirty-two pages of eight bytes, which tests may read and set as `pages`.

    Page 0 holds the PUPI and the lock bits, 2 a signature and a counter, 3 the password. Without
    the password, pages 0 to 2 can be read and nothing can be changed.
    """

    def __init__(self, uid: bytes | str, password: bytes | str = bytes(8)) -> None:
        super().__init__(uid)
        self.protocol_info = b"\x00\x00\x41"
        self.pages = [bytes(_PAGE_SIZE)] * 32
        self.pages[_ID_PAGE] = self.uid + bytes(4)
        self.pages[_PASSWORD_PAGE] = fields.hex_octets("password", _PAGE_SIZE)(password)
        self._unlocked = False

    @property
    def counter(self) -> int:
        return int.from_bytes(self.pages[_COUNTER_PAGE][6:], "little")

    def exchange(self, apdu: bytes) -> bytes:
        raise CardError(Failure.SILENT)

    def check_password(self, password: bytes) -> None:
        self._require_selected()
        self._unlocked = password == self.pages[_PASSWORD_PAGE]
        if not self._unlocked:
            raise CardError(Failure.WRONG_KEY)

    def read(self, page: int) -> bytes:
        self._require_selected()
        if page > _COUNTER_PAGE:
            self._require_password()
        if page == _PASSWORD_PAGE or page >= len(self.pages):
            raise CardError(Failure.DENIED)
        return self.pages[page]

    def write(self, page: int, data: bytes) -> None:
        self._require_password()
        reserved = page in (_ID_PAGE, _COUNTER_PAGE) or page >= len(self.pages)
        if reserved or self._locks() >> page & 1 or len(data) != _PAGE_SIZE:
            raise CardError(Failure.DENIED)
        self.pages[page] = bytes(data)

    def lock(self, bits: bytes) -> None:
        """Make pages read-only for good: one bit each, page 0 in the first byte's lowest."""
        self._require_password()
        locks = self._locks() | int.from_bytes(bits, "little")
        self.pages[_ID_PAGE] = self.uid + locks.to_bytes(4, "little")

    def count(self, signature: bytes) -> None:
        self._require_password()
        if self.counter >= 0x8000:
            raise CardError(Failure.DENIED)
        self.pages[_COUNTER_PAGE] = signature + (self.counter + 1).to_bytes(2, "little")

    def _leave(self, state: State) -> None:
        super()._leave(state)
        self._unlocked = False

    def _locks(self) -> int:
        return int.from_bytes(self.pages[_ID_PAGE][4:], "little")

    def _require_password(self) -> None:
        self._require_selected()
        if not self._unlocked:
            raise CardError(Failure.UNAUTHENTICATED)
