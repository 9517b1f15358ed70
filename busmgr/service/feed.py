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

    def subscribe(self) -> AsyncIterator[Event]:
        """Events from now on. The first subscription starts from the beginning instead."""
        position = self._published if self._subscribed else 0
        self._subscribed = True
        return _Subscription(self, position)


class _Subscription(AsyncIterator[Event]):
    """Not a generator, which a timeout around one `anext` would finish for good."""

    def __init__(self, feed: Feed, position: int) -> None:
        self._feed = feed
        self._position = position

    async def __anext__(self) -> Event:
        feed = self._feed
        while not (behind := feed._published - self._position):
            if feed._closed:
                raise StopAsyncIteration
            feed._changed.clear()
            await feed._changed.wait()
        if (lost := behind - len(feed._latest)) > 0:
            # Skipping further makes room, or a steady overload would yield nothing but notices.
            lost += len(feed._latest) // 10
            self._position += lost
            return EventsLost(count=lost)
        self._position += 1
        return feed._latest[-behind]
