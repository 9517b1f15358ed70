"""Adding to each frame of a live trace what `busmgr decode` would say about it."""

from functools import lru_cache

import structlog
from structlog.typing import EventDict

from busmgr.commissioning.captures.capture import Direction
from busmgr.commissioning.captures.decoder import Decoder
from busmgr.errors import BusmgrError, UnsupportedError
from busmgr.readers import Reader
from busmgr.readers.toolkit import find_toolkit
from busmgr.service import Manager

_MOST_READERS = 4096


def explain_frames(site: Manager) -> None:
    """Give each traced frame a `meaning`. Call it once logging is configured."""
    decoder_for = lru_cache(_MOST_READERS)(_new_decoder)

    def explain(logger: object, method: str, event: EventDict) -> EventDict:
        if "frame" not in event or (reader := site.readers.get(event["reader"])) is None:
            return event
        decoder = decoder_for(reader.name, type(reader))
        meaning = None if decoder is None else _meaning(decoder, event["frame"], event["event"])
        return {**event, "meaning": meaning} if meaning else event

    structlog.configure(processors=[explain, *structlog.get_config()["processors"]])


def _new_decoder(name: str, model: type[Reader]) -> Decoder | None:
    try:
        return Decoder(find_toolkit(model), {"sent": "request", "received": "reply"})
    except BusmgrError:
        return None  # such a driver is traced as plain hex


def _meaning(decoder: Decoder, frame: str, direction: Direction) -> str | None:
    try:
        pieces = decoder.pieces(bytes.fromhex(frame), direction)
        return "; ".join(filter(None, (piece.meaning() for piece in pieces)))
    except (ValueError, UnsupportedError):  # the line has hidden it, or the toolkit cannot decode
        decoder.pass_over()
        return None
