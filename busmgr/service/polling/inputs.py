"""Watching the inputs of a reader that has to be asked for them."""

import asyncio
from collections.abc import Collection

from busmgr.readers import Reader
from busmgr.readers.reports import InputStates

# A contact bounces for some milliseconds, and a finger stays on a button for a hundred or more.
_SAMPLES_TO_BELIEVE = 3
_BETWEEN_SAMPLES = 0.025


class InputWatch:
    def __init__(self, reader: Reader, numbers: Collection[int]) -> None:
        self._reader = reader
        self._numbers = numbers
        self._believed: tuple[bool, ...] | None = None

    async def look(self) -> None:
        """A change is checked at once, since the next round may come too late for a button."""
        samples = [await self._reader.inputs()]
        believed = self._believed
        if believed is not None and all(samples[0][n] == believed[n] for n in self._numbers):
            return
        while len(samples) < _SAMPLES_TO_BELIEVE:
            await asyncio.sleep(_BETWEEN_SAMPLES)
            samples.append(await self._reader.inputs())
        self._believed = tuple(
            seen[-1] if len(set(seen)) == 1 else old
            for old, *seen in zip(believed or samples[-1], *samples, strict=True)
        )
        self._reader.driver.channel.report(InputStates(self._believed))
