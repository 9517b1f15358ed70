"""A pair of wires: bytes take time to cross it, and two talkers at once garble each other."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from random import Random

# Long frames arrive in pieces, as they would from a UART, well inside any byte timeout.
_LONGEST_PIECE = 0.008


@dataclass(slots=True, eq=False)
class _Piece:
    start: float
    end: float
    data: bytes
    deliver: Callable[[bytes, float], None]
    garbled: bool = False


class Medium:
    def __init__(self, random: Random) -> None:
        self.collisions = 0
        self._random = random
        self._on_air: list[_Piece] = []

    def carry(
        self, data: bytes, start: float, baudrate: int, deliver: Callable[[bytes, float], None]
    ) -> float:
        """Send from `start`, calling `deliver` with each piece and its time. Returns the end."""
        loop = asyncio.get_running_loop()
        character = 10 / baudrate
        size = max(1, int(_LONGEST_PIECE / character))
        others, collided = list(self._on_air), False
        for offset in range(0, len(data), size):
            part = data[offset : offset + size]
            piece = _Piece(start, start + len(part) * character, part, deliver)
            for other in others:
                if min(piece.end, other.end) - max(piece.start, other.start) > character / 2:
                    piece.garbled = other.garbled = collided = True
            self._on_air.append(piece)
            loop.call_at(piece.end, self._arrive, piece)
            start = piece.end
        self.collisions += collided
        return start

    def _arrive(self, piece: _Piece) -> None:
        # A loop with a coarse timer may fire out of order, so deliver all that is due by now.
        due = sorted((p for p in self._on_air if p.end <= piece.end), key=lambda p: p.end)
        self._on_air = [p for p in self._on_air if p.end > piece.end]
        for arrived in due:
            data = self._random.randbytes(len(arrived.data)) if arrived.garbled else arrived.data
            arrived.deliver(data, arrived.end)
