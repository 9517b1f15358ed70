"""Which readers may share a line."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class Seat:
    """How a reader is told apart from its neighbours."""

    protocol: str
    address: int | None
    """None for a reader that answers whatever it hears."""
    shuns: Mapping[str, str] = field(default_factory=dict)
    """Protocols that this reader would misread, each with the reason and the cure."""

    def clash_with(self, other: "Seat") -> str | None:
        """Why the two cannot share a line, or None if they can."""
        if self.address is None or other.address is None:
            return (
                "a reader with no address, or the broadcast address, must be alone on its line; "
                "give each an address of its own, or a line of its own"
            )
        if (self.protocol, self.address) == (other.protocol, other.address):
            return f"duplicate address {self.address}; give one of them another"
        return self.shuns.get(other.protocol) or other.shuns.get(self.protocol)
