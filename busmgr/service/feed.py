"""Handing events to any number of consumers without ever waiting for one."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator

from busmgr.service.events import Event, EventsLost

CAPACITY = 10_000


class Feed:
    """The latest events. A subscription is only a place in them, so a stalled one costs nothing."""

    def __init__(self, capacity: int = CAPACITY) -> None:
        self._latest: deque[Event] = deque(maxlen=capacity)
        self._published = 0
        self._changed = asyncio.Event()
        self._subscribed = self._closed = False

    def publish(self, event: Event) -> None:
        self._latest.append(event)
        self._published += 1
        self._changed.set()

    def close(self) -> None:
        """End each subscription once it has caught up."""
        self._closed = True
        self._changed.set()

    def subscribe(self, replay: bool = True) -> AsyncIterator[Event]:
        """Events from now on. With `replay`, the first subscription starts from the beginning."""
        position = 0 if replay and not self._subscribed else self._published
        self._subscribed |= replay
        return _Subscription(self, position)

    async def next_after(self, position: int) -> tuple[Event, int]:
        """What follows this many events, and the position after that."""
        while not (behind := self._published - position):
            if self._closed:
                raise StopAsyncIteration
            self._changed.clear()
            await self._changed.wait()
        if (lost := behind - len(self._latest)) > 0:
            # Skipping further makes room, or a steady overload would yield nothing but notices.
            lost += len(self._latest) // 10
            return EventsLost(count=lost), position + lost
        return self._latest[-behind], position + 1


class _Subscription(AsyncIterator[Event]):
    """Not a generator, which a timeout around one `anext` would finish for good."""

    def __init__(self, feed: Feed, position: int) -> None:
        self._feed = feed
        self._position = position
        self._turn = asyncio.Lock()  # tasks that share one each get different events

    async def __anext__(self) -> Event:
        async with self._turn:
            event, self._position = await self._feed.next_after(self._position)
        return event
