"""Commands from the broker: which are believed, which are allowed, and their replies."""

import asyncio
import json
from collections.abc import Callable
from urllib.parse import unquote

from busmgr._log import Log
from busmgr.readers import Reader
from busmgr.service.commands import (
    Command,
    CommandRunner,
    Output,
    RequestError,
    check_age,
    find_reader,
    json_object,
    parse,
)
from busmgr.service.manager import Manager
from busmgr.service.mqtt.topics import escape

LARGEST_COMMAND = 1024
LONGEST_ID = 128
MOST_AT_ONCE = 64
MOST_FOR_A_READER = 16


class Commands:
    """Answers every command through `send`, which takes a topic and a payload."""

    def __init__(self, site: Manager, send: Callable[[str, str], None]) -> None:
        self._site = site
        self._send = send
        self._runner = CommandRunner(site)
        self._running: dict[asyncio.Task[None], str] = {}
        self._log = Log()

    def receive(
        self, topic: str, payload: bytes, *, retained: bool, age: float, busy: bool = False
    ) -> None:
        """`age` is the longest that it can have been on its way. `busy` has it refused."""
        stem, fields = topic.rpartition("/")[0], json_object(payload)
        request_id = fields.pop("id", None)
        if type(request_id) not in (str, int) or len(str(request_id)) > LONGEST_ID:
            request_id = None

        def reply(outcome: dict[str, object]) -> None:
            self._send(f"{stem}/reply", json.dumps({"id": request_id, "ok": True, **outcome}))

        def refuse(error: RequestError) -> None:
            self._log.warning("command failed", error=error.code, detail=str(error))
            reply(error.reply())

        async def run(command: Command, reader: Reader) -> None:
            try:
                reply(await self._runner.run(command, reader))
            except RequestError as error:
                refuse(error)

        try:
            _check_delivery(payload, retained, age)
            if request_id is None:
                problem = "send a JSON object with an id: short text or an integer"
                raise RequestError("malformed", problem)
            command, reader = parse(fields), self._reader_with_room(stem.rpartition("/")[2], busy)
            self._check_allowed(command, reader)
        except RequestError as error:
            refuse(error)
            return
        task = asyncio.create_task(run(command, reader), name="busmgr command")
        self._running[task] = reader.name
        task.add_done_callback(self._running.pop)

    def cancel(self) -> None:
        """Give up those that are waiting, with no reply."""
        for task in self._running:
            task.cancel()

    def _reader_with_room(self, level: str, busy: bool) -> Reader:
        name = unquote(level)
        # Only in its one spelling, or an ACL could be dodged.
        reader = find_reader(self._site, name if escape(name) == level else None)
        waiting = list(self._running.values())
        if busy or len(waiting) >= MOST_AT_ONCE or waiting.count(name) >= MOST_FOR_A_READER:
            raise RequestError("busy", "too many commands are waiting; wait for their replies")
        return reader

    def _check_allowed(self, command: Command, reader: Reader) -> None:
        if isinstance(command, Output):
            allowed = self._site.config.outputs_for_mqtt(reader.name)
            if command.output not in (*allowed, *allowed.values()):
                problem = "MQTT may drive only the outputs that mqtt.drive_outputs lists"
                raise RequestError("forbidden", problem)


def _check_delivery(payload: bytes, retained: bool, age: float) -> None:
    if retained:
        problem = "it would run again at each connection; send it without retain"
        raise RequestError("retained", problem)
    if len(payload) > LARGEST_COMMAND:
        raise RequestError("too_large", f"a command has at most {LARGEST_COMMAND} bytes")
    check_age(age)
