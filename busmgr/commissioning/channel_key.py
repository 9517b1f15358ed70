"""Giving an OSDP reader a new key, so that no interruption can leave it with one that is lost.

The new key is on disk, beside the key file, before it is sent. It takes the key file's place only
once the reader has proved to have it, and a second run carries on from wherever the first ended.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import NamedTemporaryFile

from busmgr._secrecy import hides_locals
from busmgr.bus import Bus
from busmgr.errors import BusmgrError, LinkError, OutcomeUnknownError
from busmgr.readers.osdp import ChannelKey, Identity, Osdp
from busmgr.readers.osdp.keys import DEFAULT_KEY, OutgoingKey, without_keys


class KeyFiles:
    """A reader's key file, with NAME.new for a key on its way in and NAME.old for the last."""

    def __init__(self, name: str) -> None:
        """Raises `ValueError` for files that cannot be used, before any reader is touched."""
        if without_keys(name) != name and not os.path.lexists(name):
            raise ValueError("give the name of the key's file, and not the key")
        self.path = Path(os.path.realpath(name))
        self.new_path, self.old_path = (Path(f"{self.path}.{end}") for end in ("new", "old"))
        if not (self.path.parent.is_dir() and os.access(self.path.parent, os.W_OK)):
            raise ValueError(
                f"cannot write {name}; check that its directory exists and is writable"
            )
        self.present = OutgoingKey.from_file(self.path) if self.path.exists() else None
        self.new = ChannelKey.from_file(self.new_path) if self.new_path.exists() else None
        if self.present == self.new:
            self.present = None  # a first installation was interrupted

    def make_new(self) -> ChannelKey:
        """The key to install, safely stored. One from an interrupted run is never replaced."""
        if self.new is None:
            self._store(self.new_path, key := ChannelKey.random())
            self.new = key
        if self.present is None:
            self._store(self.path, self.new)
        return self.new

    def adopt_new(self) -> None:
        """The reader has it. The old key is kept, in case another reader had it too."""
        if self.present is not None:
            self._store(self.old_path, self.present)
        self.new_path.replace(self.path)
        self._sync_folder()

    @hides_locals
    def _store(self, path: Path, key: ChannelKey) -> None:
        try:
            # It is made with mode 600, and gets its name only when it is whole.
            with NamedTemporaryFile(dir=path.parent, prefix=".busmgr-", delete=False) as file:
                try:
                    with suppress(OSError):  # so that root leaves the daemon a key it can read
                        owner = self.path.stat()
                        os.fchown(file.fileno(), owner.st_uid, owner.st_gid)
                    file.write(bytes(key).hex().upper().encode() + b"\n")
                    file.flush()
                    os.fsync(file.fileno())
                    Path(file.name).replace(path)
                finally:
                    Path(file.name).unlink(missing_ok=True)
            self._sync_folder()
        except OSError as error:
            raise OSError(f"cannot write {path}: {error.strerror}") from None

    def _sync_folder(self) -> None:
        folder = os.open(self.path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


async def install_key(bus: Bus, address: int | None, files: KeyFiles) -> Identity:
    """Replace the key in the file, or with no file the default key. The bus has no handles."""
    identity = await _identify(bus, address, files.new) if files.new else None
    if identity is None:
        key = files.present or DEFAULT_KEY
        if (identity := await _identify(bus, address, key)) is None:
            raise _shut_out(files)
        with _handle(bus, address, key) as reader:
            await _replace(reader, files)
    files.adopt_new()
    return identity


@contextmanager
def _handle(bus: Bus, address: int | None, key: ChannelKey) -> Iterator[Osdp]:
    reader = Osdp(bus, address, key=key)
    try:
        yield reader
    finally:
        reader.detach()


async def _identify(bus: Bus, address: int | None, key: ChannelKey) -> Identity | None:
    """None if the reader does not have this key."""
    with _handle(bus, address, key) as reader, suppress(LinkError):
        return await reader.identity()
    return None


async def _replace(reader: Osdp, files: KeyFiles) -> None:
    try:
        await reader.set_key(files.make_new())
    except BusmgrError as error:
        advice = f"the new key is kept in {files.new_path}; run the same command again to finish"
        kind = OutcomeUnknownError if isinstance(error, OutcomeUnknownError) else BusmgrError
        raise kind(f"{error}; {advice}") from error


def _shut_out(files: KeyFiles) -> BusmgrError:
    if files.present is None:
        return BusmgrError(
            "the reader does not take the default key; put it in install mode, "
            "or name the file of the key that it has"
        )
    # Trying the default key now would hand a key to whatever fails the handshake on purpose.
    return BusmgrError(
        f"the reader does not take the key in {files.path}, which was left as it is; "
        "for a reader in install mode, name a file that does not exist yet"
    )
