"""The commands that come from outside, by MQTT or the control socket.

A refusal quotes nothing of the request, in case a key was sent by mistake.
"""

import asyncio
import json
import traceback
from collections import defaultdict
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from busmgr import errors
from busmgr._log import Log
from busmgr.cards import Uid, is_trailer
from busmgr.readers import Reader
from busmgr.readers.handle import Colour
from busmgr.readers.signals import LONGEST_SIGNAL
from busmgr.service.manager import Manager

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

_Seconds = Annotated[float, Field(gt=0, le=LONGEST_SIGNAL)]


class RequestError(errors.BusmgrError):
    """A request was refused, or failed. `code` is the `error` field of its reply."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code

    def reply(self) -> dict[str, Any]:
        """The fields of the reply that tells of it."""
        return {"ok": False, "error": self.code, "message": str(self)}


class Command(BaseModel):
    """A checked request."""

    model_config = ConfigDict(extra="forbid", strict=True, hide_input_in_errors=True)

    async def run(self, reader: Reader, site: Manager) -> dict[str, object]:
        """Carry it out, and return the reply's further fields."""
        raise NotImplementedError


class Led(Command):
    colour: Colour
    seconds: _Seconds | None = None

    async def run(self, reader: Reader, site: Manager) -> dict[str, object]:
        await reader.led(self.colour, self.seconds)
        return {}


class Beep(Command):
    duration: Annotated[float, Field(gt=0, le=2)] = 0.1

    async def run(self, reader: Reader, site: Manager) -> dict[str, object]:
        await reader.beep(self.duration)
        return {}


class Output(Command):
    output: str | int
    on: bool
    seconds: _Seconds | None = None

    async def run(self, reader: Reader, site: Manager) -> dict[str, object]:
        await reader.output(self.number(reader, site), self.on, self.seconds)
        return {}

    def number(self, reader: Reader, site: Manager) -> int:
        """The output's number, whether the request gave that or its name."""
        if isinstance(self.output, int):
            return self.output
        config = site.config.readers.get(reader.name)
        if config is None or self.output not in config.outputs:
            raise RequestError("unknown_output", "the reader's `outputs` has no such name")
        return config.outputs[self.output]


class Read(Command):
    block: Annotated[int, Field(ge=0, le=255)]
    key: str
    uid: str | None = None

    async def run(self, reader: Reader, site: Manager) -> dict[str, object]:
        if is_trailer(self.block):
            raise RequestError("forbidden", "that block is a sector trailer, which holds keys")
        if self.key not in site.keys:
            raise RequestError("unknown_key", "key must be a name from the config's [keys]")
        uid = None if self.uid is None else Uid(self.uid)
        async with reader.mifare(site.keys[self.key], uid=uid) as card:
            data = await card.read(self.block)
        return {"uid": str(card.uid), "block": self.block, "data": data.hex().upper()}


COMMANDS: dict[str, type[Command]] = {"led": Led, "beep": Beep, "output": Output, "read": Read}


class CommandRunner:
    """Runs each reader's commands in order, within a time limit."""

    def __init__(self, site: Manager) -> None:
        self._site = site
        self._turns: defaultdict[tuple[str, bool], asyncio.Lock] = defaultdict(asyncio.Lock)
        self._log = Log()

    async def run(self, command: Command, reader: Reader) -> dict[str, object]:
        """The reply's further fields. Any failure is a `RequestError`."""
        # Outputs queue apart, so that a read that waits for a session keeps nobody locked in.
        turn = self._turns[reader.name, isinstance(command, Output)]
        try:
            async with asyncio.timeout(TIME_LIMIT), turn:
                return await command.run(reader, self._site)
        except RequestError:
            raise
        except (errors.BusmgrError, ValueError) as error:
            code = next(code for kind, code in _CODES.items() if isinstance(error, kind))
            raise RequestError(code, str(error)) from None
        except TimeoutError:
            problem = f"it was not done in {TIME_LIMIT:.0f} s, and was given up"
            raise RequestError("no_reply", problem) from None
        except Exception:  # a driver's bug
            self._log.error("driver failed", reader=reader.name, exception=traceback.format_exc())
            raise RequestError("no_reply", "the driver failed; see the daemon's log") from None


def json_object(payload: bytes) -> dict[str, Any]:
    """Empty if the payload is anything else."""
    try:
        value = json.loads(payload)
    except (ValueError, RecursionError):
        return {}
    return value if isinstance(value, dict) else {}


def check_age(age: float) -> None:
    """`age` is the longest that a request can have been on its way."""
    if age > OLDEST:
        problem = "the connection stalled, so this may be old; send it again if wanted"
        raise RequestError("late", problem)


def find_reader(site: Manager, name: object) -> Reader:
    if not isinstance(name, str) or name not in site.readers:
        raise RequestError("unknown_reader", "this site has no such reader")
    return site.readers[name]


def parse(request: Mapping[str, Any]) -> Command:
    fields = dict(request)
    name = fields.pop("command", None)
    if not isinstance(name, str) or name not in COMMANDS:
        raise RequestError("malformed", f"command must be one of {', '.join(COMMANDS)}")
    kind = COMMANDS[name]
    if fields.keys() - kind.model_fields.keys():
        raise RequestError("malformed", f"{name} takes only {', '.join(kind.model_fields)}")
    try:
        return kind.model_validate(fields)
    except ValidationError as error:
        mistake = error.errors()[0]
        raise RequestError("malformed", f"{mistake['loc'][0]}: {mistake['msg']}") from None
