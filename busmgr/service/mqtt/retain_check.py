"""Telling a retained command from a live one, under MQTT 3.1.1."""

import asyncio

from busmgr.service.mqtt.commands import MOST_AT_ONCE, Commands
from busmgr.service.mqtt.link import Link


class RetainCheck:
    """Holds each command until it is certain that the broker has not kept it.

    This version clears the retain flag for those who are already subscribed, so an old command
    that a bridge replays would pass for new. Subscribing again brings it with its flag.
    """

    def __init__(self, link: Link, topic_filter: str, commands: Commands) -> None:
        self._link = link
        self._filter = topic_filter
        self._commands = commands
        self._waiting: list[tuple[str, bytes, float]] = []
        self._arrived = asyncio.Event()
        self._retained: set[tuple[str, bytes]] | None = None

    def receive(self, topic: str, payload: bytes, *, retained: bool, age: float) -> None:
        """As `Commands.receive`."""
        if retained and self._retained is not None:
            self._retained.add((topic, payload))
        elif retained or len(self._waiting) >= MOST_AT_ONCE:
            self._commands.receive(topic, payload, retained=retained, age=age, busy=not retained)
        else:
            self._waiting.append((topic, payload, asyncio.get_running_loop().time() - age))
            self._arrived.set()

    async def run(self) -> None:
        """Run for as long as the connection does."""
        while True:
            await self._arrived.wait()
            self._arrived.clear()
            batch, self._waiting, self._retained = self._waiting, [], set()
            await self._link.listen(self._filter)
            await self._link.ping()
            kept, self._retained = self._retained, None
            for topic, payload, sent_at in batch:
                age = asyncio.get_running_loop().time() - sent_at
                self._commands.receive(topic, payload, retained=(topic, payload) in kept, age=age)
