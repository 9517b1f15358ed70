"""Removing our own requests from what a two-wire adapter hears."""

from busmgr.bus.exchange import Discarded, Send
from busmgr.bus.settings import EchoMode


class EchoFilter:
    """Strips the echo of each request and, in auto mode, learns whether there is one.

    Only requests that no reply can resemble teach it anything. For the others it relies on what
    it has learnt, and until then assumes an echo: losing a reply is safer than inventing one.
    """

    def __init__(self, mode: EchoMode) -> None:
        self._learning = mode == "auto"
        self.echoes: bool | None = None if self._learning else mode == "on"
        self.held = b""
        """Bytes kept back because they may be the start of the echo."""
        self._awaited = b""
        self._teaches = False

    def expect(self, request: Send) -> None:
        self.held = b""
        if request.bare:
            self._teaches, self._awaited = False, b""
            return
        self._teaches = self._learning and not request.lookalike
        self._awaited = request.data if self._teaches or self.echoes is not False else b""

    def strip(self, data: bytes) -> bytes:
        request = self._awaited
        if not request:
            return data
        data, self.held = self.held + data, b""
        # Where no echo is expected, look only at the start: card data could hold anything.
        if self.echoes is False and not data.startswith(request[: len(data)]):
            self._awaited = b""
            return data
        before, echo, after = data.partition(request)
        if echo:
            self._awaited = b""
            if self._teaches:
                self.echoes, self._teaches = True, False
            return before + after
        for start in range(max(0, len(data) - len(request)), len(data)):
            if request.startswith(data[start:]):
                self.held = data[start:]
                return data[:start]
        return data

    def release(self) -> bytes:
        """Give up the held bytes: the rest of the echo never came."""
        held, self.held = self.held, b""
        return held

    def answered(self, discarded: Discarded) -> None:
        """A reply came. That rules an echo out, unless a damaged one was discarded."""
        if (
            self._teaches
            and not discarded.bad_frames
            and discarded.noise_bytes <= len(self._awaited) // 2
        ):
            self.echoes = self._teaches = False
