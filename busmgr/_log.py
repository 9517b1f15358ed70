"""Structured logging that configures nothing and cannot flood."""

import logging
import time
from typing import Any

import structlog

_BURST = 30
_PER_SECOND = 1.0

_stdlib_logger = logging.getLogger("busmgr")
_stdlib_logger.addHandler(logging.NullHandler())


def _logger() -> Any:
    if structlog.is_configured():
        return structlog.get_logger("busmgr")
    # Unconfigured, structlog would print to the application's standard output.
    renderer = structlog.processors.KeyValueRenderer(key_order=["event"])
    return structlog.wrap_logger(_stdlib_logger, processors=[renderer])


class Log:
    """A logger with bound context. Past a burst it drops records, and says how many."""

    def __init__(self, **context: object) -> None:
        self._context = context
        self._credit = float(_BURST)
        self._credited_at = time.monotonic()
        self._suppressed = 0

    def trace(self, event: str, **fields: object) -> None:
        """Log at debug level with no limit: a trace with holes in it would mislead."""
        _logger().debug(event, **self._context, **fields)

    def info(self, event: str, **fields: object) -> None:
        self._limited("info", event, fields)

    def warning(self, event: str, **fields: object) -> None:
        self._limited("warning", event, fields)

    def error(self, event: str, **fields: object) -> None:
        self._limited("error", event, fields)

    def _limited(self, level: str, event: str, fields: dict[str, object]) -> None:
        now = time.monotonic()
        self._credit = min(_BURST, self._credit + (now - self._credited_at) * _PER_SECOND)
        self._credited_at = now
        if self._credit < 1:
            self._suppressed += 1
            return
        self._credit -= 1
        if self._suppressed:
            fields["suppressed"], self._suppressed = self._suppressed, 0
        getattr(_logger(), level)(event, **self._context, **fields)
