"""Carrying out `busmgr send`."""

import asyncio
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

from busmgr.cli.shared.errors import Status, fail
from busmgr.cli.shared.report import Report
from busmgr.service.commands import RequestError, parse
from busmgr.service.control.client import DaemonAddress, DaemonLostError, NoDaemonError

_FIELDS = {
    "led": ("colour",),
    "beep": ("duration",),
    "output": ("output", "on"),
    "read": ("block", "key"),
}
_STATUSES = {
    **dict.fromkeys(("malformed", "forbidden", "unknown_reader"), Status.BAD_INPUT),
    **dict.fromkeys(("unknown_key", "unknown_output"), Status.BAD_INPUT),
    **dict.fromkeys(("no_card", "no_reply"), Status.NOBODY_THERE),
}


def send_command(
    config: str, reader: str, words: Sequence[str], options: Mapping[str, object], *, as_json: bool
) -> None:
    daemon = DaemonAddress(config)
    outputs = table.outputs if (table := daemon.config.readers.get(reader)) else {}
    request = _request(words, outputs) | {k: v for k, v in options.items() if v is not None}

    async def ask() -> dict[str, Any]:
        await daemon.describe(reader)
        try:
            return await daemon.request(**request, reader=reader)
        except DaemonLostError as error:
            fail(f"{error}; the command may have been carried out", Status.OUTCOME_UNKNOWN)

    with Report(as_json) as report:
        try:
            parse(request)
            reply = asyncio.run(ask())
        except NoDaemonError as error:
            fail(error, Status.NOBODY_THERE)
        except RequestError as error:
            report.result(error.reply())
            fail(error, _STATUSES.get(error.code, Status.FAILED))
        report.result({"ok": True, **reply}, *filter(None, [reply.get("data")]))


def _request(words: Sequence[str], outputs: Collection[str]) -> dict[str, object]:
    """No error quotes a word, which may be a key."""
    name, *values = words
    if (name := name.lower()) not in _FIELDS:
        raise ValueError(f"the command must be one of {', '.join(_FIELDS)}")
    if len(values) > len(_FIELDS[name]):
        raise ValueError(f"too many words for {name}; see busmgr send --help")
    pairs = zip(_FIELDS[name], values, strict=False)
    return {"command": name, **{field: _value(field, word, outputs) for field, word in pairs}}


def _value(field: str, word: str, outputs: Collection[str]) -> object:
    """A word that does not fit is passed on, for the command itself to refuse."""
    if field == "on":
        if word.lower() not in ("on", "off"):
            raise ValueError("an output is switched on or off")
        return word.lower() == "on"
    with suppress(ValueError):
        if field == "duration":
            return float(word)
        if field == "block" or (field == "output" and word not in outputs):
            return int(word, 16 if word.lower().startswith("0x") else 10)
    return word.lower() if field == "colour" else word
