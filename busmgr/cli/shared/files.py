"""Reading what a user names, and saving without destroying anything."""

import os
import sys
from pathlib import Path
from tempfile import NamedTemporaryFile

from busmgr._secrecy import hides_locals
from busmgr.errors import ConfigError
from busmgr.service.config.mistakes import Mistake
from busmgr.service.config.text import MAX_BYTES, decode_text

_CURES: dict[type[Exception], str] = {
    FileNotFoundError: "there is no such file; check the path",
    IsADirectoryError: "this is a directory; name the file in it",
    PermissionError: "permission denied; let this user read the file",
}


@hides_locals
def read_bytes(name: str, called: str, *, if_too_big: str) -> bytes:
    """A file, or for "-" standard input. No more than the limit is ever read.

    Errors say `called` and not `name`, which may be a key that was typed in a file's place.
    `if_too_big` is the advice that suits this kind of file.
    """
    try:
        if name == "-":
            raw = b"" if sys.stdin is None else sys.stdin.buffer.read(MAX_BYTES + 1)
        else:
            with Path(name).open("rb") as file:
                raw = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        problem = _CURES.get(type(error), f"cannot be read ({error.args[-1]}); check the path")
        raise ConfigError(Mistake(problem).describe(called)) from None
    if len(raw) > MAX_BYTES:
        problem = f"is over the limit of {MAX_BYTES // 2**20} MiB; {if_too_big}"
        raise ConfigError(Mistake(problem).describe(called))
    return raw


def as_text(raw: bytes) -> str | None:
    """In any encoding that a config may have, or None if it is in none of them."""
    try:
        return decode_text(raw)
    except Mistake:
        return None


def check_writable(name: str, force: bool) -> None:
    """Fail before the long work, not after it."""
    path = Path(name)
    if os.path.lexists(path) and not force:
        raise ValueError(f"{name} exists; choose another name, or add --force to replace it")
    if path.exists() and not path.is_file():
        raise ValueError(f"{name} is not an ordinary file; choose another name")
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise ValueError(f"cannot create {name}; check that its directory exists and is writable")


def save(name: str, data: bytes, *, force: bool, private: bool = False) -> None:
    """An old file is replaced only by a whole new one. `private` keeps other users out."""
    path = Path(os.path.realpath(name))
    try:
        if not (force and path.exists()):
            mode = 0o600 if private else 0o666
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as new:
                new.write(data)
            return
        with NamedTemporaryFile(dir=path.parent, prefix=".busmgr-", delete=False) as file:
            draft = Path(file.name)
            try:
                file.write(data)
                file.flush()
                draft.chmod(0o600 if private else path.stat().st_mode & 0o777)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)
    except OSError as error:
        raise OSError(f"cannot write {name}: {error.strerror}") from None
