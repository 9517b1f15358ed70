"""The five types of DESFire file. What a commit has yet to make real is kept apart."""

import struct
from abc import ABC, abstractmethod

from busmgr.readers.acg import AccessRights, DesfireStatus, FileType


class DesfireError(Exception):
    """The card answered with a status other than success."""

    def __init__(self, status: DesfireStatus) -> None:
        super().__init__(status.name)
        self.status = status


def require(condition: object, status: DesfireStatus) -> None:
    if not condition:
        raise DesfireError(status)


class File(ABC):
    footprint: int
    """The bytes of the card's memory that it takes."""

    def __init__(self, kind: FileType, communication: int, access: AccessRights) -> None:
        self.type = kind
        self.communication = communication
        self.access = access
        self.changed = False

    def settings(self) -> bytes:
        return bytes([self.type, self.communication]) + bytes(self.access) + self._details()

    def abort(self) -> None:
        self.changed = False

    @abstractmethod
    def commit(self) -> None:
        """Called only if `changed`, and followed by `abort`."""

    @abstractmethod
    def _details(self) -> bytes: ...


class DataFile(File):
    """A standard or a backup file. `data` is what has been committed."""

    def __init__(self, kind: FileType, communication: int, access: AccessRights, size: int) -> None:
        super().__init__(kind, communication, access)
        self.footprint = size * (2 if kind is FileType.BACKUP else 1)
        self.data = self._shadow = bytes(size)

    def read(self, offset: int, length: int) -> bytes:
        require(offset + max(length, 1) <= len(self.data), DesfireStatus.OUT_OF_BOUNDS)
        return self.data[offset : offset + length if length else None]

    def write(self, offset: int, data: bytes) -> None:
        self._shadow = _overwritten(self._shadow if self.changed else self.data, offset, data)
        if self.type is FileType.STANDARD:
            self.commit()
        else:
            self.changed = True

    def commit(self) -> None:
        self.data = self._shadow

    def _details(self) -> bytes:
        return len(self.data).to_bytes(3, "little")


class ValueFile(File):
    """`value` is what has been committed."""

    footprint = 32
    _refunded: bool

    def __init__(
        self,
        communication: int,
        access: AccessRights,
        limits: tuple[int, int],
        value: int,
        limited_credit_enabled: bool,
    ) -> None:
        super().__init__(FileType.VALUE, communication, access)
        require(limits[0] <= value <= limits[1], DesfireStatus.OUT_OF_BOUNDS)
        self.limits = limits
        self.value = value
        self.limited_credit_enabled = limited_credit_enabled
        self._refundable = 0
        self.abort()

    def credit(self, amount: int) -> None:
        self._add(amount, amount)

    def debit(self, amount: int) -> None:
        self._add(amount, -amount)
        self._debited += amount

    def limited_credit(self, amount: int) -> None:
        require(self.limited_credit_enabled, DesfireStatus.DENIED)
        require(not self._refunded and amount <= self._refundable, DesfireStatus.OUT_OF_BOUNDS)
        self.credit(amount)
        self._refunded = True

    def commit(self) -> None:
        self.value += self._change
        if self.limited_credit_enabled and (self._debited or self._refunded):
            self._refundable = self._debited

    def abort(self) -> None:
        super().abort()
        self._change = self._debited = 0
        self._refunded = False

    def _add(self, amount: int, change: int) -> None:
        require(amount >= 0, DesfireStatus.PARAMETER)
        lower, upper = self.limits
        require(lower <= self.value + self._change + change <= upper, DesfireStatus.OUT_OF_BOUNDS)
        self._change += change
        self.changed = True

    def _details(self) -> bytes:
        return struct.pack("<iii?", *self.limits, self._refundable, self.limited_credit_enabled)


class RecordFile(File):
    """A linear or a cyclic file. `records` are those committed, oldest first."""

    _next: bytes

    def __init__(
        self, kind: FileType, communication: int, access: AccessRights, size: int, most: int
    ) -> None:
        super().__init__(kind, communication, access)
        require(size and most > (kind is FileType.CYCLIC_RECORD), DesfireStatus.PARAMETER)
        self.footprint = size * most
        self.records: list[bytes] = []
        self._size, self._most = size, most
        self.abort()

    def read(self, offset: int, count: int) -> bytes:
        end = len(self.records) - offset
        require(end >= max(count, 1), DesfireStatus.OUT_OF_BOUNDS)
        return b"".join(self.records[end - count if count else 0 : end])

    def write(self, offset: int, data: bytes) -> None:
        require(not self._cleared, DesfireStatus.DENIED)
        require(len(self.records) < self._most, DesfireStatus.OUT_OF_BOUNDS)
        self._next = _overwritten(self._next, offset, data)
        self.changed = True

    def clear(self) -> None:
        self._cleared = self.changed = True

    def commit(self) -> None:
        self.records = [] if self._cleared else [*self.records, self._next]
        if self.type is FileType.CYCLIC_RECORD:
            del self.records[: 1 - self._most]  # one is kept spare, for the next write

    def abort(self) -> None:
        super().abort()
        self._next, self._cleared = bytes(self._size), False

    def _details(self) -> bytes:
        numbers = self._size, self._most, len(self.records)
        return b"".join(number.to_bytes(3, "little") for number in numbers)


def _overwritten(old: bytes, offset: int, data: bytes) -> bytes:
    require(offset + len(data) <= len(old), DesfireStatus.OUT_OF_BOUNDS)
    return old[:offset] + data + old[offset + len(data) :]
