"""Logs on standard error: readable on a terminal, JSON anywhere else."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import structlog
from structlog.typing import EventDict, Processor

from busmgr.cli.shared.line_writer import LineWriter


class _Sink(logging.Handler):
    """Drops records while standard error is blocked, and says how many in the next one."""

    def __init__(self, writer: LineWriter) -> None:
        super().__init__()
        self._writer = writer
        self._dropped = 0

    def emit(self, record: logging.LogRecord) -> None:
        self._dropped = 0 if self._writer.offer(self.format(record)) else self._dropped + 1

    def note_dropped(self, logger: object, method: str, event: EventDict) -> EventDict:
        return {**event, "dropped": self._dropped} if self._dropped else event


@contextmanager
def logging_to_stderr(level: int = logging.INFO) -> Iterator[None]:
    """Log at `level` and above, and other libraries' warnings too. Frame traces always pass."""
    with LineWriter(sys.stderr) as writer:
        sink = _Sink(writer)
        sink.setFormatter(
            structlog.stdlib.ProcessorFormatter(
                processors=[
                    structlog.stdlib.add_log_level,
                    structlog.stdlib.ProcessorFormatter.remove_processors_meta,
                    structlog.processors.format_exc_info,  # plain, with no local variables
                    sink.note_dropped,
                    *_renderer(writer.is_terminal),
                ]
            )
        )
        sink.addFilter(lambda record: record.levelno >= level or record.levelno == logging.DEBUG)
        structlog.configure(
            processors=[structlog.stdlib.ProcessorFormatter.wrap_for_formatter],
            logger_factory=structlog.stdlib.LoggerFactory(),
        )
        logging.getLogger("busmgr").setLevel(logging.DEBUG)
        logging.root.addHandler(sink)
        try:
            yield
        finally:
            logging.root.removeHandler(sink)


def _renderer(on_terminal: bool) -> list[Processor]:
    if not on_terminal:
        return [
            structlog.processors.TimeStamper(fmt="iso", key="time"),
            structlog.processors.JSONRenderer(),
        ]
    return [
        structlog.processors.TimeStamper(fmt="%H:%M:%S.%f", utc=False),
        structlog.dev.ConsoleRenderer(
            16,
            colors=not os.environ.get("NO_COLOR"),
            sort_keys=False,
            exception_formatter=structlog.dev.plain_traceback,
        ),
    ]
