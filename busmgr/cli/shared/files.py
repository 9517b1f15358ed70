"""Reading what a user names, and saving without destroying anything."""

import os
import sys
from pathlib import Path
from tempfile import NamedTemporaryFile

from busmgr.errors import ConfigError
from busmgr.service.config.mistakes import Mistake
from busmgr.service.config.text import MAX_BYTES, decode_text, read_text


def read_input(name: str, called: str) -> str:
    """A file, or for "-" standard input, in any encoding that a config may have.

    Errors say `called` and not `name`, which may be a key that was typed in a file's place.
    """
    try:
        if name != "-":
            return read_text(Path(name))
        raw = b"" if sys.stdin is None else sys.stdin.buffer.read(MAX_BYTES + 1)
        if len(raw) > MAX_BYTES:
            raise Mistake(f"is over the limit of {MAX_BYTES // 2**20} MiB; give it in parts")
        return decode_text(raw)
    except Mistake as mistake:
        raise ConfigError(mistake.describe(called)) from None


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
