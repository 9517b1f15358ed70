"""NDEF messages as ndeflib's records. That library is an extra, so it is loaded on first use."""

from collections.abc import Iterable
from typing import Any

from busmgr.errors import UnsupportedError


def ndeflib() -> Any:
    """The `ndef` module, or an error that says how to get it."""
    try:
        import ndef
    except ImportError:
        raise UnsupportedError("NDEF records need ndeflib: pip install 'busmgr[ndef]'") from None
    return ndef


def encode_records(records: Any) -> bytes:
    """The message made of one record, or of several."""
    ndef = ndeflib()
    listed = list(records) if isinstance(records, Iterable) else [records]
    if isinstance(records, str) or not all(isinstance(each, ndef.Record) for each in listed):
        raise ValueError("a message is bytes, or records such as ndef.UriRecord or ndef.TextRecord")
    try:
        return b"".join(ndef.message_encoder(listed))
    except ndef.EncodeError as error:
        raise ValueError(f"the message cannot be encoded: {error}") from None


def decode_records(message: bytes) -> list[Any]:
    """The records of a message. Raises `ValueError` if it is malformed."""
    ndef = ndeflib()
    try:
        return list(ndef.message_decoder(message))
    except Exception as error:  # a stranger's tag gets more than DecodeError out of it
        raise ValueError(f"its records are malformed ({ascii(str(error))[1:-1][:100]})") from None
