"""Leaving out the polls that bring nothing new, so that a tap stands out."""

from collections.abc import Iterable, Iterator

from busmgr.commissioning.captures.piece import Piece

_MOST_REMEMBERED = 4096
_LONGEST_EXCHANGE = 64

_Said = tuple[str | None, ...]


class Changes:
    """Passes an exchange unless the same request to the same reader last had the same reply."""

    def __init__(self) -> None:
        self._exchange: list[Piece] = []
        self._last: dict[int | None, dict[_Said, list[_Said]]] = {}
        self._remembered = 0

    def filter(self, pieces: Iterable[Piece]) -> Iterator[Piece]:
        """A request is held back until its reply or the next request has come."""
        for piece in pieces:
            if piece.kind == "request":
                yield from self.flush()
            if piece.kind != "control":
                self._exchange.append(piece)
            if piece.kind == "reply" or len(self._exchange) >= _LONGEST_EXCHANGE:
                yield from self.flush()

    def flush(self) -> list[Piece]:
        """What is held back, if it is news."""
        exchange, self._exchange = self._exchange, []
        return [] if exchange and self._is_repeat(exchange) else exchange

    def _is_repeat(self, exchange: list[Piece]) -> bool:
        if self._remembered >= _MOST_REMEMBERED:
            self._last, self._remembered = {}, 0
        said: list[_Said] = [
            (piece.kind, piece.command, piece.status, piece.data) for piece in exchange
        ]
        request, *rest = said
        known = self._last.setdefault(exchange[0].address, {})
        is_plain = all(piece.frame and piece.checksum_at is None for piece in exchange)
        if is_plain and known.get(request) == rest:
            return True
        if request in known or not is_plain:
            known.clear()  # or a card's second tap would show without its UID
        known[request] = rest
        self._remembered += 1
        return False
