"""The simulated reader's DESFire command set."""

from collections.abc import Callable
from functools import partial
from typing import Any

from busmgr.readers.acg import AccessRights, DesKey, FileType, KeySettings, Status
from busmgr.readers.acg.command import DESFIRE
from busmgr.readers.acg.desfire.commands import PLAIN_LIMIT, SECURED_LIMIT
from busmgr.sim.cards.base import TypeACard
from busmgr.sim.cards.desfire import Desfire, DesfireError
from busmgr.sim.cards.desfire.card import Use
from busmgr.sim.cards.desfire.files import DataFile, RecordFile, ValueFile
from busmgr.sim.readers.acg.radio import Firmware, Radio
from busmgr.sim.readers.acg.replies import Handlers, RefusalError, Reply, within

Result = Reply | bytes | None
"""Bytes follow a status of success."""

_settings, _access = KeySettings.from_bytes, AccessRights.from_bytes


class DesfireCommands:
    _card: Desfire

    def __init__(self, reader: Firmware, radio: Radio) -> None:
        self._reader = reader
        self._radio = radio
        self.stored_keys = [DesKey(bytes(16))] * 32

    def handlers(self) -> Handlers:
        table: list[tuple[str, Callable[..., Result]]] = [  # in the order of their numbers
            ("B*", self._authenticate),
            ("1s", lambda bits: self._card.change_key_settings(_settings(bits))),
            ("", lambda: self._card.key_settings()),
            ("B16s16s", lambda n, new, old: self._card.change_key(n, DesKey(new), DesKey(old))),
            ("B", lambda number: bytes([self._card.key_version(number)])),
            ("3s1sB", lambda aid, bits, n: self._card.create_application(aid, _settings(bits), n)),
            ("3s", lambda aid: self._card.delete_application(aid)),
            ("", lambda: b"".join(self._card.application_ids())),
            ("3s", self._select_application),
            ("", lambda: self._card.format()),
            ("", lambda: Reply(data=self._card.version())),
            ("", lambda: bytes(self._card.file_ids())),
            ("B", lambda number: self._card.file_settings(number)),
            ("B", self._select_file),
            ("B2s", self._change_file_settings),
            ("BB2s3s", partial(self._create, DataFile, FileType.STANDARD)),
            ("BB2s3s", partial(self._create, DataFile, FileType.BACKUP)),
            ("<BB2siii?", self._create_value_file),
            ("BB2s3s3s", partial(self._create, RecordFile, FileType.LINEAR_RECORD)),
            ("BB2s3s3s", partial(self._create, RecordFile, FileType.CYCLIC_RECORD)),
            ("B", lambda number: self._card.delete_file(number)),
            ("3sB", self._read),
            ("3s*", self._write),
            ("", lambda: self._purse("read", "write").value.to_bytes(4, "little", signed=True)),
            ("<i", lambda amount: self._purse().credit(amount)),
            ("<i", lambda amount: self._purse("read", "write").debit(amount)),
            ("<i", lambda amount: self._purse("write").limited_credit(amount)),
            ("", lambda: self._card.open(self._file(), RecordFile).clear()),
            ("", lambda: self._card.commit()),
            ("", lambda: self._card.abort()),
        ]
        return {
            DESFIRE + bytes([number]): (layout, partial(self._run, handler))
            for number, (layout, handler) in enumerate(table)
        }

    def _run(self, handler: Callable[..., Result], *arguments: Any) -> Reply:
        self._radio.selected(TypeACard)
        if not self._radio.activated and self._reader.needs_high_speed_select:
            raise RefusalError(Status.NO_TAG)
        self._card = self._reader.field.selected(Desfire)
        try:
            result = handler(*arguments)
        except DesfireError as error:
            self._card.roll_back()
            return Reply(data=bytes([error.status]), failed=True)
        return result if isinstance(result, Reply) else Reply(data=b"\0" + (result or b""))

    def _authenticate(self, number: int, key: bytes) -> Reply:
        secret = self.stored_keys[within(key[0], range(32))] if len(key) == 1 else DesKey(key)
        self._card.authenticate(number, secret)
        return Reply(b"L")

    def _select_application(self, aid: bytes) -> None:
        self._radio.file = None
        self._card.select_application(aid)

    def _select_file(self, number: int) -> Reply:
        kind, self._radio.file = self._card.file(number).type, number
        return Reply(data=bytes([kind]))

    def _change_file_settings(self, communication: int, access: bytes) -> None:
        self._card.change_file_settings(self._file(), communication, _access(access))

    def _create(
        self,
        make: type[DataFile | RecordFile],
        kind: FileType,
        number: int,
        communication: int,
        access: bytes,
        *sizes: bytes,
    ) -> None:
        file = make(kind, communication, _access(access), *map(_number, sizes))
        self._card.create_file(number, file)

    def _create_value_file(
        self, number: int, communication: int, access: bytes, *rest: int
    ) -> None:
        lower, upper, value, limited = rest
        file = ValueFile(communication, _access(access), (lower, upper), value, bool(limited))
        self._card.create_file(number, file)

    def _read(self, offset: bytes, length: int) -> bytes:
        file = self._contents("read")
        return self._limited(file, file.read(_number(offset), length))

    def _write(self, offset: bytes, data: bytes) -> None:
        file = self._contents("write")
        file.write(_number(offset), self._limited(file, data))

    def _limited(self, file: DataFile | RecordFile, data: bytes) -> bytes:
        within(len(data), range(1 + (SECURED_LIMIT if file.communication & 1 else PLAIN_LIMIT)))
        return data

    def _contents(self, use: Use) -> DataFile | RecordFile:
        if isinstance(self._card.file(self._file()), RecordFile):
            return self._card.open(self._file(), RecordFile, use)
        return self._card.open(self._file(), DataFile, use)

    def _purse(self, *uses: Use) -> ValueFile:
        return self._card.open(self._file(), ValueFile, *uses)

    def _file(self) -> int:
        if self._radio.file is None:
            raise RefusalError(Status.WRONG_MODE)
        return self._radio.file


def _number(data: bytes) -> int:
    return int.from_bytes(data, "little")
