"""What crosses the socket: one JSON object a line, and the values and errors inside it."""

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import astuple
from datetime import datetime
from typing import Any

from busmgr import errors
from busmgr.cards import AccessBits, Card, Key, Layout, Uid
from busmgr.service import events
from busmgr.service.commands import RequestError

LARGEST_REQUEST = 16 * 2**10

_ERRORS: dict[str, type[Exception]] = {
    kind.__name__: kind
    for kind in (*vars(errors).values(), ValueError, TypeError, RuntimeError, ImportError)
    if isinstance(kind, type) and issubclass(kind, Exception)
}
CARRIED_ERRORS = tuple(_ERRORS.values())
_EVENTS: dict[str, type[events.Event]] = {
    kind.kind: kind
    for kind in vars(events).values()
    if isinstance(kind, type) and issubclass(kind, events.Event) and "kind" in vars(kind)
}


def encode(message: Mapping[str, object]) -> bytes:
    return json.dumps(message).encode() + b"\n"


def pack(value: Any) -> Any:
    """An argument or a result of a card session, as JSON. Raises `TypeError` for any other."""
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, list | tuple):
        return [pack(each) for each in value]
    for kind in type(value).__mro__:
        if kind.__name__ in _CODECS:
            return {kind.__name__: _CODECS[kind.__name__][0](value)}
    raise TypeError(f"a {type(value).__name__} cannot be sent to or from the daemon")


def unpack(value: Any) -> Any:
    if isinstance(value, list):
        return [unpack(each) for each in value]
    if not isinstance(value, dict):
        return value
    ((name, content),) = value.items()
    return _CODECS[name][1](content)


def _pack_ndef(record: object) -> str:
    import ndef

    return b"".join(ndef.message_encoder([record])).hex()


def _unpack_ndef(text: str) -> object:
    import ndef

    return next(ndef.message_decoder(bytes.fromhex(text)))


# By the name of the class, since ndeflib may not be installed.
_CODECS: dict[str, tuple[Callable[[Any], object], Callable[[Any], object]]] = {
    "bytes": (bytes.hex, bytes.fromhex),
    "bytearray": (bytearray.hex, bytes.fromhex),
    "range": (lambda span: [span.start, span.stop, span.step], lambda parts: range(*parts)),
    "dict": (lambda items: pack(list(items.items())), lambda pairs: dict(unpack(pairs))),
    "Uid": (Uid.hex, Uid.of_any_length),
    "Key": (lambda key: [bytes(key).hex(), key.kind], lambda parts: Key(*parts)),
    "AccessBits": (lambda bits: bytes(bits).hex(), AccessBits.from_bytes),
    "Layout": (lambda layout: layout.value, Layout),
    "Card": (lambda card: pack(astuple(card)), lambda parts: Card(*unpack(parts))),
    "Record": (_pack_ndef, _unpack_ndef),
}


def pack_public(owner: object) -> Any:
    """Those of an object's public attributes and properties that can cross."""
    pairs = []
    for name in (name for name in dir(owner) if not name.startswith("_")):
        with suppress(TypeError, AttributeError):
            pairs.append([name, pack(getattr(owner, name))])
    return {"dict": pairs}


def error_reply(error: Exception) -> dict[str, Any]:
    """For one of `CARRIED_ERRORS`, which `error_in` rebuilds with its class and its fields."""
    kind = next(kind for kind in type(error).__mro__ if kind in CARRIED_ERRORS)
    reply = RequestError("failed", str(error)).reply()
    return reply | {"raise": kind.__name__, "fields": pack_public(error)}


def error_in(reply: Mapping[str, Any]) -> Exception:
    if reply.get("raise") not in _ERRORS:
        return RequestError(reply["error"], reply["message"])
    kind, fields = _ERRORS[reply["raise"]], unpack(reply["fields"])
    error = kind.__new__(kind)  # the constructors differ, and the fields say it all
    error.args = tuple(fields.pop("args", [reply["message"]]))
    vars(error).update(fields)
    return error


def pack_event(event: events.Event) -> Any:
    return json.loads(event.to_json())


def unpack_event(record: Mapping[str, Any]) -> events.Event:
    fields = {**record, "time": datetime.fromisoformat(record["time"])}
    if "uid" in fields:
        fields["uid"] = Uid.of_any_length(fields["uid"])
    return _EVENTS[fields.pop("event")](**fields)
