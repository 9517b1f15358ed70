"""The capture that `sniff` saves: a line of JSON for each piece, so no key can be in it."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import BinaryIO, Self

from busmgr.cli.shared.files import check_writable
from busmgr.commissioning.captures.capture import MOST_BYTES
from busmgr.commissioning.captures.piece import Piece

# What `decode` works out again from a frame that it can see.
_DERIVED = ("data", "value", "offset")


class Recording:
    """Keeps the latest traffic in two files, neither too big for `decode`. Use it with `with`."""

    def __init__(
        self, name: str, heading: Mapping[str, object], *, force: bool, most: int = MOST_BYTES
    ) -> None:
        self.path, self.older = Path(name), Path(f"{name}.1")
        self.has_older = False
        """Whether the file has filled, and its contents have moved to `older`."""
        self._heading = _line(heading)
        self._most = most
        self._file: BinaryIO | None = None
        for path in self.path, self.older:
            check_writable(str(path), force)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        if self._file is not None:
            self._file.close()

    @property
    def is_started(self) -> bool:
        """An old file is left alone until there is something to put in its place."""
        return self._file is not None

    def add(self, pieces: Sequence[Piece]) -> None:
        """They are written at once, so that they outlast a crash."""
        try:
            if self._file is None:
                self.older.unlink(missing_ok=True)  # it would pass for this capture's beginning
                self._file = self._begin()
            for line in map(_line, map(_record, pieces)):
                if self._file.tell() + len(line) > self._most:
                    self._file.close()
                    self.path.replace(self.older)
                    self._file, self.has_older = self._begin(), True
                self._file.write(line)
        except OSError as error:
            raise OSError(f"cannot write {self.path}: {error.strerror}") from None

    def _begin(self) -> BinaryIO:
        file = self.path.open("wb", buffering=0)
        file.write(self._heading)
        return file


def _record(piece: Piece) -> dict[str, object]:
    record = piece.moved_to(0).record()
    known = {name: value for name, value in record.items() if value is not None}
    return {name: known[name] for name in known if name not in _DERIVED} | {"frame": piece.frame}


def _line(record: Mapping[str, object]) -> bytes:
    return f"{json.dumps(record)}\n".encode()
