"""Commands from the broker. A reply quotes only the id, in case a key was sent by mistake."""

import asyncio
import json
import traceback
from collections import defaultdict
from collections.abc import Callable
from typing import Annotated, Any
from urllib.parse import unquote

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from busmgr import errors
from busmgr._log import Log
from busmgr.cards import Uid, is_trailer
from busmgr.readers import Reader
from busmgr.readers.handle import Colour
from busmgr.service.manager import Manager
from busmgr.service.mqtt.topics import escape

LARGEST_COMMAND = 1024
LONGEST_ID = 128
MOST_AT_ONCE = 64
MOST_FOR_A_READER = 16
OLDEST = 3.0
"""A command that may have been on its way for longer than this is refused."""
TIME_LIMIT = 5.0

_CODES: dict[type[Exception], str] = {
    errors.NoCardError: "no_card",
    errors.AuthenticationError: "authentication",
    errors.UnsupportedError: "unsupported",
    errors.LineDownError: "line_down",
    errors.ReaderError: "refused",
    errors.BusmgrError: "no_reply",
    ValueError: "malformed",
}


class Refusal(Exception):  # noqa: N818
    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code


class _Command(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, hide_input_in_errors=True)

    async def run(self, reader: Reader, site: Manager) -> dict[str, object]:
        """Carry it out, and return the reply's further fields."""
        raise NotImplementedError


class _Led(_Command):
    colour: Colour

    async def run(self, reader: Reader, site: Manager) -> dict[str, object]:
        await reader.led(self.colour)
        return {}


class _Beep(_Command):
    duration: Annotated[float, Field(gt=0, le=2)] = 0.1

    async def run(self, reader: Reader, site: Manager) -> dict[str, object]:
        await reader.beep(self.duration)
        return {}


class _Read(_Command):
    block: Annotated[int, Field(ge=0, le=255)]
    key: str
    uid: str | None = None

    async def run(self, reader: Reader, site: Manager) -> dict[str, object]:
        if is_trailer(self.block):
            raise Refusal("forbidden", "that block is a sector trailer, which holds keys")
        if self.key not in site.keys:
            raise Refusal("unknown_key", "key must be a name from the config's [keys]")
        uid = None if self.uid is None else Uid(self.uid)
        async with reader.mifare(site.keys[self.key], uid=uid) as card:
            data = await card.read(self.block)
        return {"uid": str(card.uid), "block": self.block, "data": data.hex().upper()}


_COMMANDS: dict[str, type[_Command]] = {"led": _Led, "beep": _Beep, "read": _Read}


class Commands:
    """Runs each reader's commands in order, and answers every one through `send`."""

    def __init__(self, site: Manager, send: Callable[[str, str], None]) -> None:
        self._site = site
        self._send = send
        self._running: dict[asyncio.Task[None], str] = {}
        self._turns: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._log = Log()

    def receive(self, topic: str, payload: bytes, *, retained: bool, age: float) -> None:
        """`age` is the longest that it can have been on its way."""
        stem, fields = topic.rpartition("/")[0], _json_object(payload)
        request_id = fields.pop("id", None)
        if type(request_id) not in (str, int) or len(str(request_id)) > LONGEST_ID:
            request_id = None

        def reply(outcome: dict[str, object] | Refusal) -> None:
            if isinstance(outcome, Refusal):
                self._log.warning("command failed", error=outcome.code, detail=str(outcome))
                outcome = {"ok": False, "error": outcome.code, "message": str(outcome)}
            self._send(f"{stem}/reply", json.dumps({"id": request_id, "ok": True, **outcome}))

        try:
            _check_delivery(payload, retained, age)
            if request_id is None:
                raise Refusal(
                    "malformed", "send a JSON object with an id: short text or an integer"
                )
            command, reader = _parse(fields), self._reader_with_room(stem.rpartition("/")[2])
        except Refusal as refusal:
            reply(refusal)
            return

        async def run() -> None:
            reply(await self._outcome(command, reader))

        task = asyncio.create_task(run(), name="busmgr command")
        self._running[task] = reader.name
        task.add_done_callback(self._running.pop)

    def cancel(self) -> None:
        for task in self._running:
            task.cancel()

    def _reader_with_room(self, level: str) -> Reader:
        name = unquote(level)
        if name not in self._site.readers or escape(name) != level:  # or an ACL could be dodged
            raise Refusal("unknown_reader", "this site has no such reader")
        waiting = list(self._running.values())
        if len(waiting) >= MOST_AT_ONCE or waiting.count(name) >= MOST_FOR_A_READER:
            raise Refusal("busy", "too many commands are waiting; wait for their replies")
        return self._site.readers[name]

    async def _outcome(self, command: _Command, reader: Reader) -> dict[str, object] | Refusal:
        try:
            async with asyncio.timeout(TIME_LIMIT), self._turns[reader.name]:
                return await command.run(reader, self._site)
        except Refusal as refusal:
            return refusal
        except (errors.BusmgrError, ValueError) as error:
            code = next(code for kind, code in _CODES.items() if isinstance(error, kind))
            return Refusal(code, str(error))
        except TimeoutError:
            return Refusal("no_reply", f"it was not done in {TIME_LIMIT:.0f} s, and was given up")
        except Exception:  # a driver's bug
            self._log.error("driver failed", reader=reader.name, exception=traceback.format_exc())
            return Refusal("no_reply", "the driver failed; see the daemon's log")


def _json_object(payload: bytes) -> dict[str, Any]:
    try:
        value = json.loads(payload)
    except (ValueError, RecursionError):
        return {}
    return value if isinstance(value, dict) else {}


def _check_delivery(payload: bytes, retained: bool, age: float) -> None:
    if retained:
        raise Refusal("retained", "it would run again at each connection; send it without retain")
    if len(payload) > LARGEST_COMMAND:
        raise Refusal("too_large", f"a command has at most {LARGEST_COMMAND} bytes")
    if age > OLDEST:
        raise Refusal("late", "the connection stalled, so this may be old; send it again if wanted")


def _parse(fields: dict[str, Any]) -> _Command:
    name = fields.pop("command", None)
    if not isinstance(name, str) or name not in _COMMANDS:
        raise Refusal("malformed", f"command must be one of {', '.join(_COMMANDS)}")
    kind = _COMMANDS[name]
    if fields.keys() - kind.model_fields.keys():
        raise Refusal("malformed", f"{name} takes only {', '.join(kind.model_fields)}")
    try:
        return kind.model_validate(fields)
    except ValidationError as error:
        mistake = error.errors()[0]
        raise Refusal("malformed", f"{mistake['loc'][0]}: {mistake['msg']}") from None
