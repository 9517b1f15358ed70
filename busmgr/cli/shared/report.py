"""What a command that ends by itself shows: results, remarks and a progress bar."""

import json
import sys
from collections.abc import Mapping
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.text import Text


def printable(text: object) -> str:
    """With control characters made visible, so that none can steer the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


class Report:
    """Results go to standard output, and all else to standard error. Use it with `with`."""

    def __init__(self, as_json: bool) -> None:
        self._as_json = as_json
        self._out, self._err = (
            Console(stderr=stderr, highlight=False, markup=False, emoji=False, soft_wrap=True)
            for stderr in (False, True)
        )
        self._bar: Progress | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._clear_bar()

    def result(self, record: Mapping[str, object], *lines: str | Text) -> None:
        """The record for a script, or the lines for a person."""
        if self._as_json:
            self._clear_bar()
            print(json.dumps(record), flush=True)
        else:
            self.say(*lines)

    def say(self, *lines: str | Text) -> None:
        """Output that only a person gets."""
        self._clear_bar()
        for line in () if self._as_json else lines:
            self._out.print(line if isinstance(line, Text) else printable(line))

    def note(self, message: str) -> None:
        """A remark on standard error, with or without JSON."""
        self._clear_bar()
        self._err.print(printable(message))

    def progress(self, doing: str, done: int, total: int) -> None:
        """Move the bar, which only a terminal shows."""
        if self._bar is None:
            if not (sys.stderr and sys.stderr.isatty()):
                return
            self._bar = Progress(
                TextColumn("{task.description}", markup=False),
                *(BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()),
                console=self._err,
                transient=True,
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self._task = self._bar.add_task(printable(doing), total=total)
            self._bar.start()
        self._bar.update(self._task, description=printable(doing), completed=done, total=total)

    def _clear_bar(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None
