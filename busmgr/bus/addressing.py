"""Which readers may share a line."""

from collections.abc import Mapping
from dataclasses import dataclass, field

ANY_OTHER = "*"


@dataclass(frozen=True, slots=True)
class Address:
    """How a reader is told apart from its neighbours."""

    protocol: str
    number: int | None
    """None for a reader that answers whatever it hears."""
    conflicts: Mapping[str, str] = field(default_factory=dict, compare=False)
    """Protocols that it cannot share a line with, each with the reason and the cure.

    `ANY_OTHER` stands for every protocol but its own.
    """

    def clash_with(self, other: "Address") -> str | None:
        """Why the two cannot share a line, or None if they can."""
        if self.number is None or other.number is None:
            return (
                "a reader with no address, or the broadcast address, must be alone on its line; "
                "give each an address of its own, or a line of its own"
            )
        if self == other:
            return f"duplicate address {self.number}; give one of them another"
        return self.conflict_with(other.protocol) or other.conflict_with(self.protocol)

    def conflict_with(self, protocol: str) -> str | None:
        if protocol == self.protocol:
            return None
        return self.conflicts.get(protocol) or self.conflicts.get(ANY_OTHER)
