"""Noticing what a broker drops without a word, as it does at QoS 0."""

import asyncio

NO_ECHO = "it did not come back, so publishing or reading it is denied"
# A cluster may pass a message on after it has answered a later request.
_PATIENCE = 1.0
_MOST_REMEMBERED = 10_000


class Echoes:
    """We subscribe to such topics ourselves, and see whether each message comes back."""

    def __init__(self) -> None:
        self._sent_at: dict[str, float] = {}
        self._reported: set[str] = set()

    def expect(self, topic: str) -> None:
        """A message is going out."""
        if topic not in self._reported and len(self._reported) < _MOST_REMEMBERED:
            self._sent_at.setdefault(topic, asyncio.get_running_loop().time())

    def hear(self, topic: str) -> None:
        """A message has come in."""
        self._sent_at.pop(topic, None)
        self._reported.discard(topic)

    def missing(self, proved_at: float) -> list[str]:
        """Topics that have stayed silent, though the broker has answered since. Each comes once."""
        topics = [topic for topic, time in self._sent_at.items() if time + _PATIENCE < proved_at]
        for topic in topics:
            del self._sent_at[topic]
        self._reported.update(topics)
        return topics
