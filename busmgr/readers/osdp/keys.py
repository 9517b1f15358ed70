"""The secure channel's base key (SCBK), and the file that holds one."""

import hmac
import os
import re
import secrets
import stat
from itertools import pairwise
from pathlib import Path
from typing import Self

from busmgr._secrecy import hides_locals
from busmgr.cards.hextext import as_bytes
from busmgr.errors import ConfigError

KEY_SIZE = 16
_DEFAULT = bytes(range(0x30, 0x40))
_LONGEST_FILE = 4096
# What editors and shells add: byte order marks, the zeros of UTF-16, quotes and comments.
_NOT_THE_KEY = re.compile(rb"\A(?:\xef\xbb\xbf|\xff\xfe|\xfe\xff)|#[^\r\n]*|[\0\x1a\"']")


class ChannelKey:
    """One OSDP reader's key: 16 bytes, or 32 hex digits. Only `bytes()` reveals it."""

    __slots__ = ("_secret",)

    @hides_locals
    def __init__(self, secret: bytes | str) -> None:
        """The public default key and trivial ones are refused."""
        self._secret = as_bytes(secret, "a channel key")
        if len(self._secret) != KEY_SIZE:
            raise ValueError(f"a channel key has 16 bytes (32 hex digits), not {len(self._secret)}")
        self._refuse_if_weak()

    @classmethod
    def random(cls) -> Self:
        """A new key, from the operating system's source of randomness."""
        return cls(secrets.token_bytes(KEY_SIZE))

    @classmethod
    @hides_locals
    def from_file(cls, path: str | os.PathLike[str]) -> Self:
        """Read a file of 32 hex digits, as `busmgr set-key` writes it, or raise `ConfigError`."""
        try:
            return cls(_read(Path(path)))
        except FileNotFoundError:
            problem = "does not exist; `busmgr set-key` makes it, and gives the reader that key"
        except OSError as error:
            problem = f"cannot be read: {error.strerror}"
        except ValueError as error:
            problem = f"is of no use: {error}"
        raise ConfigError(f"the key file {without_keys(os.fspath(path))} {problem}")

    @property
    def is_default(self) -> bool:
        """Whether it is SCBK-D, which only `busmgr set-key` uses."""
        return hmac.compare_digest(self._secret, _DEFAULT)

    def __bytes__(self) -> bytes:
        return self._secret

    def __repr__(self) -> str:
        return "ChannelKey(<hidden>)"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ChannelKey):
            return NotImplemented
        return hmac.compare_digest(self._secret, bytes(other))

    def __hash__(self) -> int:
        return hash(self._secret)

    def _refuse_if_weak(self) -> None:
        steps = {(after - before) % 256 for before, after in pairwise(self._secret)}
        if steps in ({0}, {1}, {255}):
            what = "OSDP's public default key" if self.is_default else "a repeated byte or a run"
            raise ValueError(f"{what} protects nothing; make a key with `busmgr set-key`")


class OutgoingKey(ChannelKey):
    """A key that a reader is being rid of, and which may therefore be weak."""

    __slots__ = ()

    def _refuse_if_weak(self) -> None:
        pass


DEFAULT_KEY = OutgoingKey(_DEFAULT)


def without_keys(path: str) -> str:
    """A key that was given in the place of a file's name must not be quoted."""
    return re.sub(r"(?i)(?:[0-9a-f]{2}[\s:-]?){16}$", "<hidden>", path)


def _read(path: Path) -> str:
    if not stat.S_ISREG(path.stat().st_mode):
        raise ValueError("it is not an ordinary file")
    with path.open("rb") as file:
        raw = file.read(_LONGEST_FILE + 1)
    if len(raw) > _LONGEST_FILE:
        raise ValueError("it is far too long for 32 hex digits")
    return _NOT_THE_KEY.sub(b"", raw).decode(errors="replace")
