"""How an ACG command is declared, for both modes at once."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

from busmgr.bus import Repeat
from busmgr.readers.acg.tags import TagFormat
from busmgr.readers.command import Command
from busmgr.readers.fields import Decoder, Field

T = TypeVar("T")

CR = b"\r"
DESFIRE = b"f"


@dataclass(frozen=True, slots=True, kw_only=True)
class AcgCommand(Command[T]):
    """`code` is the command's letters. For DESFire it is `f` and the number of the command."""

    end: bytes = b""
    """Follows the arguments, as it is in either mode."""
    field_resets: int = 0
    """How often the reader may cycle its field first, which adds to `device_time`."""
    on_air: bool = False
    """Whether it talks to a card, so that "no tag" can be its answer."""
    waits_for_card: bool = False
    """Whether the selection time-out for type A adds to it."""
    names_station: bool = False
    """Whether a card in its reply counts only once the reader has given its station ID."""
    spelt: bool = False
    """Whether success is reported in letters."""
    echoes: int = 0
    """How many of the last argument bytes the reply repeats."""
    same_again: bool = True
    """Whether asking a second time, where that is safe, gets the same answer."""
    read_tag: Callable[[TagFormat, bytes], T] | None = None
    """For a reply that names a card: takes the place of `decode` once the format is known."""

    @property
    def is_desfire(self) -> bool:
        return self.code.startswith(DESFIRE)

    @property
    def resets_card(self) -> bool:
        """Whether the selected card may lose its state, or its place to another."""
        return bool(self.field_resets) or self.code in (b"x", b"y", b"poff", b"q")

    @property
    def needs_selected_card(self) -> bool:
        """Transfer does not, since it can carry a request of its own."""
        return self.on_air and self.read_tag is None and self.code != b"t"

    def slower(self, seconds: float) -> Self:
        """This command with arguments that make it take longer."""
        return replace(self, device_time=self.device_time + seconds)

    def binary(self, arguments: bytes) -> bytes:
        """The data of its frame."""
        letters, data = self._split(arguments)
        return letters + data + self.end

    def ascii(self, arguments: bytes) -> bytes:
        letters, data = self._split(arguments)
        return letters + data.hex().upper().encode() + self.end

    def _split(self, arguments: bytes) -> tuple[bytes, bytes]:
        if not self.is_desfire:
            return self.code, arguments
        data = self.code[1:] + arguments
        return DESFIRE, bytes([len(data)]) + data


BY_CODE: dict[bytes, AcgCommand[Any]] = {}
"""Of the forms that share a code, the first declared."""


def declare(
    code: bytes,
    name: str,
    fields: tuple[Field, ...],
    decode: Decoder[T],
    reply_size: int,
    device_time: float,
    repeat: Repeat,
    **traits: Any,
) -> AcgCommand[T]:
    command = AcgCommand(
        name=name,
        code=code,
        fields=fields,
        decode=decode,
        reply_size=reply_size,
        device_time=device_time,
        repeat=repeat,
        **traits,
    )
    BY_CODE.setdefault(code, command)
    return command
