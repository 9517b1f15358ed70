"""A DESFire card's applications, keys and access rights.

Its methods are its commands as a reader that does the cryptography presents them, so keys are
compared and nothing is enciphered.
"""

from dataclasses import dataclass, field
from typing import Literal, TypeVar

from busmgr.readers.acg import AccessRights, DesKey, FileType, KeySettings
from busmgr.readers.acg import DesfireStatus as Status
from busmgr.readers.acg.desfire.settings import MAX_KEYS, Right
from busmgr.readers.acg.keys import full_key
from busmgr.sim.cards.desfire.files import DesfireError, File, require
from busmgr.sim.cards.smartcard import SmartCard

F = TypeVar("F", bound=File)
Use = Literal["read", "write", "read_write"]

CARD_LEVEL = bytes(3)
_MEMORY, _ALLOCATION_UNIT, _MAX_APPLICATIONS = 4096, 32, 28
_FACTORY_KEY = DesKey(bytes(16))


@dataclass
class Application:
    settings: KeySettings
    keys: list[DesKey]
    files: dict[int, File] = field(default_factory=dict)


class Desfire(SmartCard):
    """A 4 kB card as it leaves the factory. Tests may read and set `applications`, by AID."""

    def __init__(self, uid: bytes | str, master_key: DesKey = _FACTORY_KEY) -> None:
        super().__init__(uid)
        if len(self.uid) != 7:
            raise ValueError(f"a DESFire's UID has 7 bytes, not {len(self.uid)}")
        self.applications = {CARD_LEVEL: Application(KeySettings(), [master_key])}
        self._free_memory = _MEMORY
        self._aid = CARD_LEVEL
        self._key_number: int | None = None

    def drop_out(self) -> None:
        super().drop_out()
        self.select_application(CARD_LEVEL)

    def version(self) -> bytes:
        hardware, software = b"\x04\x01\x01\x00\x02\x18\x05", b"\x04\x01\x01\x00\x04\x18\x05"
        return hardware + software + self.uid + b"\x8e\x26\x51\x5d\x50\x20\x03"

    def format(self) -> None:
        self._require_card_level()
        self._require_key(0)
        self.applications = {CARD_LEVEL: self._selected}
        self._free_memory = _MEMORY

    # Keys

    def authenticate(self, number: int, key: DesKey) -> None:
        self._key_number = None
        require(_same_key(self._key(number), key), Status.AUTHENTICATION)
        self._key_number = number

    def key_settings(self) -> bytes:
        self._require_master_unless(self._selected.settings.free_listing)
        return bytes(self._selected.settings) + bytes([len(self._selected.keys)])

    def change_key_settings(self, settings: KeySettings) -> None:
        self._require_key(0)
        require(self._selected.settings.settings_changeable, Status.DENIED)
        self._selected.settings = settings

    def change_key(self, number: int, new: DesKey, old: DesKey) -> None:
        current, settings = self._key(number), self._selected.settings
        changer = settings.change_keys_with
        if number == 0:
            require(settings.master_key_changeable, Status.DENIED)
        else:
            require(changer != "never", Status.DENIED)
        if number in (0, changer):
            self._require_key(0)
        else:
            self._require_key(changer if isinstance(changer, int) else number)
        if number == self._key_number:
            self._key_number = None
        else:
            require(old == current, Status.INTEGRITY)
        self._selected.keys[number] = new

    def key_version(self, number: int) -> int:
        """The parity bits of the first eight bytes, which DES itself ignores."""
        key = full_key(self._key(number))
        return sum((key[at] & 1) << 7 - at for at in range(8))

    # Applications

    def application_ids(self) -> list[bytes]:
        self._require_card_level()
        self._require_master_unless(self._selected.settings.free_listing)
        return [aid for aid in self.applications if aid != CARD_LEVEL]

    def create_application(self, aid: bytes, settings: KeySettings, keys: int) -> None:
        self._require_card_level()
        self._require_master_unless(self._selected.settings.free_creation)
        require(aid != CARD_LEVEL and keys <= MAX_KEYS, Status.PARAMETER)
        require(aid not in self.applications, Status.DUPLICATE)
        require(len(self.applications) <= _MAX_APPLICATIONS, Status.TOO_MANY_APPLICATIONS)
        self.applications[aid] = Application(settings, [_FACTORY_KEY] * keys)

    def delete_application(self, aid: bytes) -> None:
        require(aid != CARD_LEVEL, Status.PARAMETER)
        require(aid in self.applications, Status.NO_APPLICATION)
        by_itself = aid == self._aid and self.applications[CARD_LEVEL].settings.free_creation
        if not by_itself:
            self._require_card_level()
        self._require_key(0)
        if by_itself:
            self.select_application(CARD_LEVEL)
        del self.applications[aid]

    def select_application(self, aid: bytes) -> None:
        require(aid in self.applications, Status.NO_APPLICATION)
        self.roll_back()
        self._aid, self._key_number = aid, None

    # Files

    def file_ids(self) -> list[int]:
        self._require_master_unless(self._selected.settings.free_listing)
        return sorted(self._selected.files)

    def file_settings(self, number: int) -> bytes:
        self._require_master_unless(self._selected.settings.free_listing)
        return self.file(number).settings()

    def change_file_settings(self, number: int, communication: int, access: AccessRights) -> None:
        file = self.file(number)
        self._require_one_of([file.access.change])
        file.communication, file.access = communication, access

    def create_file(self, number: int, file: File) -> None:
        require(self._aid != CARD_LEVEL, Status.DENIED)
        self._require_master_unless(self._selected.settings.free_creation)
        require(number < (16 if file.type is FileType.STANDARD else 8), Status.PARAMETER)
        require(number not in self._selected.files, Status.DUPLICATE)
        size = file.footprint + -file.footprint % _ALLOCATION_UNIT
        require(size <= self._free_memory, Status.MEMORY_FULL)
        self._free_memory -= size
        self._selected.files[number] = file

    def delete_file(self, number: int) -> None:
        self._require_master_unless(self._selected.settings.free_creation)
        self.file(number)
        del self._selected.files[number]

    def file(self, number: int) -> File:
        require(number in self._selected.files, Status.NO_FILE)
        return self._selected.files[number]

    def open(self, number: int, kind: type[F], *uses: Use) -> F:
        """A file of this kind, if the card is authenticated for `read_write` or one of `uses`."""
        file = self.file(number)
        if not isinstance(file, kind):
            raise DesfireError(Status.PARAMETER)
        self._require_one_of([getattr(file.access, use) for use in ("read_write", *uses)])
        return file

    # Transactions

    def commit(self) -> None:
        for file in self._changed_files():
            file.commit()
        self.roll_back()

    def abort(self) -> None:
        self._changed_files()
        self.roll_back()

    def roll_back(self) -> None:
        """Drop what is uncommitted, as the card does whenever it refuses a command."""
        for file in self._selected.files.values():
            file.abort()

    @property
    def _selected(self) -> Application:
        return self.applications[self._aid]

    def _changed_files(self) -> list[File]:
        changed = [file for file in self._selected.files.values() if file.changed]
        require(changed, Status.NO_CHANGES)
        return changed

    def _key(self, number: int) -> DesKey:
        require(number < len(self._selected.keys), Status.NO_SUCH_KEY)
        return self._selected.keys[number]

    def _require_card_level(self) -> None:
        require(self._aid == CARD_LEVEL, Status.DENIED)

    def _require_key(self, number: int) -> None:
        self._require_one_of([number])

    def _require_master_unless(self, free: bool) -> None:
        self._require_one_of(["free" if free else 0])

    def _require_one_of(self, rights: list[Right]) -> None:
        require(set(rights) != {"never"}, Status.DENIED)
        require("free" in rights or self._key_number in rights, Status.AUTHENTICATION)


def _same_key(one: DesKey, other: DesKey) -> bool:
    return all(a >> 1 == b >> 1 for a, b in zip(full_key(one), full_key(other), strict=True))
