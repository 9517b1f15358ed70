"""Working with one DESFire card: its keys, applications and files."""

from typing import Any, TypeVar

from busmgr.errors import (
    ReaderError,
    UnsupportedError,
)
from busmgr.readers import fields
from busmgr.readers.acg.command import AcgCommand
from busmgr.readers.acg.desfire import commands as c
from busmgr.readers.acg.desfire.settings import (
    AccessRights,
    CardVersion,
    Communication,
    DataFile,
    FileSettings,
    FileType,
    KeySettings,
    RecordFile,
)
from busmgr.readers.acg.desfire.transactions import DesfireTransactions
from busmgr.readers.acg.keys import DesKey

T = TypeVar("T")

_DATA = (FileType.STANDARD, FileType.BACKUP)
_VALUE = (FileType.VALUE,)
_RECORDS = (FileType.LINEAR_RECORD, FileType.CYCLIC_RECORD)
_PLAIN, _MASTER_KEY_ONLY, _OPEN = Communication.PLAIN, AccessRights(), KeySettings()
_contents = fields.octets("data", c.SIZES[1:])


class DesfireSession(DesfireTransactions):
    """A card on a held reader. An `aid` is three bytes in wire order, or their hex."""

    # The card and its keys

    async def version(self) -> CardVersion:
        """Get Version: the card's hardware, software, UID and date of manufacture."""
        return await self._one(c.GET_VERSION)

    async def format(self) -> None:
        """Format PICC: delete every application. Needs the card's master key."""
        await self._one(c.FORMAT)

    async def authenticate(self, key_number: int, key: DesKey | int) -> None:
        """Authenticate: prove a key, given itself or as a slot of `store_des_key`."""
        await self._one(c.AUTHENTICATE, key_number, key)

    async def key_settings(self) -> tuple[KeySettings, int]:
        """Get Key Settings: the application's settings, and how many keys it has."""
        return await self._one(c.GET_KEY_SETTINGS)

    async def change_key_settings(self, settings: KeySettings) -> None:
        """Change Key Settings, of the application. Needs its master key."""
        await self._one(c.CHANGE_KEY_SETTINGS, settings)

    async def change_key(self, key_number: int, new: DesKey, old: DesKey) -> None:
        """Change Key: replace one of the application's. After `OutcomeUnknownError`, try both."""
        await self._one(c.CHANGE_KEY, key_number, new, old)

    async def key_version(self, key_number: int) -> int:
        """Get Key Version: the version byte of one of the application's keys."""
        return await self._one(c.GET_KEY_VERSION, key_number)

    # Applications

    async def application_ids(self) -> list[bytes]:
        """Get Application IDs: every AID on the card."""
        return await self._one(c.GET_APPLICATION_IDS)

    async def create_application(
        self, aid: bytes | str, settings: KeySettings = _OPEN, keys: int = 1
    ) -> None:
        """Create Application, with this many keys. Each begins as sixteen zeros."""
        await self._one(c.CREATE_APPLICATION, aid, settings, keys)

    async def delete_application(self, aid: bytes | str) -> None:
        """Delete Application, with its keys and files. Only `format` frees its memory."""
        await self._one(c.DELETE_APPLICATION, aid, forgets_file=True)

    # Files

    async def file_ids(self) -> list[int]:
        """Get File IDs: the numbers of the application's files."""
        return await self._one(c.GET_FILE_IDS)

    async def file_settings(self, file: int) -> FileSettings:
        """Get File Settings: a file's type, access rights, and size or limits."""
        return await self._one(c.GET_FILE_SETTINGS, file)

    async def select_file(self, file: int) -> FileType:
        """Select File, and return its type. The other methods do this as needed."""
        async with self._turn():
            self._file = None
            return await self._open(file, tuple(FileType))

    async def change_file_settings(
        self, file: int, access: AccessRights, communication: Communication = _PLAIN
    ) -> None:
        """Change File Settings: who may use a file, and how its contents cross the air."""
        await self._on_file(file, tuple(FileType), c.CHANGE_FILE_SETTINGS, communication, access)

    async def create_data_file(
        self,
        file: int,
        size: int,
        *,
        backup: bool = False,
        access: AccessRights = _MASTER_KEY_ONLY,
        communication: Communication = _PLAIN,
    ) -> None:
        """Create Standard Data File of `size` bytes, or a Backup one, which needs commits."""
        command = c.CREATE_BACKUP_FILE if backup else c.CREATE_STANDARD_FILE
        await self._one(command, file, communication, access, size, forgets_file=True)

    async def create_value_file(
        self,
        file: int,
        value: int = 0,
        *,
        lower_limit: int = 0,
        upper_limit: int = 2**31 - 1,
        limited_credit: bool = False,
        access: AccessRights = _MASTER_KEY_ONLY,
        communication: Communication = _PLAIN,
    ) -> None:
        """Create Value File: a signed 32-bit balance that stays within its limits."""
        values = file, communication, access, lower_limit, upper_limit, value, limited_credit
        c.CREATE_VALUE_FILE.encode(values)
        if not lower_limit <= value <= upper_limit:
            raise ValueError(f"value must be from {lower_limit} to {upper_limit}, not {value}")
        await self._one(c.CREATE_VALUE_FILE, *values, forgets_file=True)

    async def create_record_file(
        self,
        file: int,
        record_size: int,
        max_records: int,
        *,
        cyclic: bool = False,
        access: AccessRights = _MASTER_KEY_ONLY,
        communication: Communication = _PLAIN,
    ) -> None:
        """Create Linear Record File, or a Cyclic one, which overwrites and keeps a record spare."""
        command = c.CREATE_CYCLIC_FILE if cyclic else c.CREATE_LINEAR_FILE
        values = file, communication, access, record_size, max_records
        await self._one(command, *values, forgets_file=True)

    async def delete_file(self, file: int) -> None:
        """Delete File. Only `format` frees its memory."""
        await self._one(c.DELETE_FILE, file, forgets_file=True)

    # Contents

    async def read(self, file: int, offset: int = 0, length: int | None = None) -> bytes:
        """Read Data: any number of bytes of a data file; by default, all from `offset` on."""
        _check_span(offset, 0 if length is None else length, "length")
        async with self._turn():
            await self._open(file, _DATA)
            limit = c.SECURED_LIMIT
            if length is None or length > limit:
                settings = await self._settings(file, DataFile)
                limit = _limit(settings)
                length = _rest(settings.size, offset) if length is None else length
            data = b""
            while size := min(limit, length - len(data)):
                data += await self._send(c.read_exactly(size), offset + len(data), size)
            return data

    async def write(self, file: int, data: bytes, offset: int = 0) -> None:
        """Write Data: any number of bytes. A backup file takes them at the next commit."""
        await self._write(file, _DATA, c.WRITE, data, offset)

    async def read_records(
        self, file: int, offset: int = 0, count: int | None = None
    ) -> list[bytes]:
        """Read Records: the latest `count` or all, oldest first. `offset` skips the newest."""
        _check_span(offset, 0 if count is None else count, "count")
        async with self._turn():
            await self._open(file, _RECORDS)
            settings = await self._settings(file, RecordFile)
            size, records = settings.record_size, list[bytes]()
            if size > c.PLAIN_LIMIT:
                problem = f"the reader cannot read a record of more than {c.PLAIN_LIMIT} bytes"
                raise self._error(UnsupportedError(problem), c.READ.name)
            left = _rest(settings.records, offset) if count is None else count
            while batch := min(left, max(1, _limit(settings) // size)):
                left -= batch
                length = 0 if (offset + left, batch) == (0, settings.records) else batch  # 0 is all
                data = await self._send(c.read_exactly(batch * size), offset + left, length)
                records += [data[at : at + size] for at in range(0, len(data), size)]
            return records

    async def write_record(self, file: int, data: bytes, offset: int = 0) -> None:
        """Write Record: fill in the one that the next commit appends, from byte `offset` on."""
        await self._write(file, _RECORDS, c.WRITE.once(), data, offset)

    async def clear_records(self, file: int) -> None:
        """Clear Record File: empty it at the next commit."""
        await self._on_file(file, _RECORDS, c.CLEAR_RECORDS, staged=True)

    async def value(self, file: int) -> int:
        """Get Value: the balance as last committed."""
        return await self._on_file(file, _VALUE, c.GET_VALUE)

    async def credit(self, file: int, amount: int) -> None:
        """Credit: add to the balance at the next commit."""
        await self._on_file(file, _VALUE, c.CREDIT, amount, staged=True)

    async def debit(self, file: int, amount: int) -> None:
        """Debit: take from the balance at the next commit."""
        await self._on_file(file, _VALUE, c.DEBIT, amount, staged=True)

    async def limited_credit(self, file: int, amount: int) -> None:
        """Limited Credit: give back up to the last debit, without the right to credit."""
        await self._on_file(file, _VALUE, c.LIMITED_CREDIT, amount, staged=True)

    async def _write(
        self,
        file: int,
        types: tuple[FileType, ...],
        command: AcgCommand[None],
        data: bytes,
        offset: int,
    ) -> None:
        data = _contents(data)
        _check_span(offset, len(data), "the size of data")
        async with self._turn():
            staged = await self._open(file, types) is not FileType.STANDARD
            limit = c.SECURED_LIMIT
            if len(data) > limit:
                limit = _limit(await self._send(c.GET_FILE_SETTINGS, file))
            self._pending |= staged
            for at in range(0, len(data), limit):
                await self._send(command, offset + at, data[at : at + limit])

    async def _one(self, command: AcgCommand[T], *values: Any, forgets_file: bool = False) -> T:
        command.encode(values)
        async with self._turn():
            if forgets_file:
                self._file = None
            return await self._send(command, *values)

    async def _on_file(
        self,
        file: int,
        types: tuple[FileType, ...],
        command: AcgCommand[T],
        *values: Any,
        staged: bool = False,
    ) -> T:
        command.encode(values)
        async with self._turn():
            await self._open(file, types)
            self._pending |= staged
            if command is c.CHANGE_FILE_SETTINGS:
                self._file = None  # the reader notes how a file is secured when it selects it
            return await self._send(command, *values)

    async def _open(self, file: int, types: tuple[FileType, ...]) -> FileType:
        c.SELECT_FILE.encode((file,))
        if self._file is None or self._file[0] != file:
            self._file = file, await self._send(c.SELECT_FILE, file)
        if (found := self._file[1]) not in types:
            raise self._wrong_type(file, found)
        return found

    async def _settings(self, file: int, kind: type[T]) -> T:
        settings = await self._send(c.GET_FILE_SETTINGS, file)
        if not isinstance(settings, kind):
            raise self._wrong_type(file, settings.type)
        return settings

    def _wrong_type(self, file: int, found: FileType) -> ReaderError:
        problem = ReaderError(f"file {file} is a {found.name} file, which this call is not for")
        return self._error(problem, c.SELECT_FILE.name)


def _limit(settings: FileSettings) -> int:
    return c.PLAIN_LIMIT if settings.communication is Communication.PLAIN else c.SECURED_LIMIT


def _check_span(offset: int, size: int, name: str) -> None:
    c.offset(offset)
    fields.number(name, range(c.SIZES.stop - offset), 3)(size)


def _rest(size: int, offset: int) -> int:
    if offset > size:
        raise ValueError(f"offset must be at most {size} in this file, not {offset}")
    return size - offset
