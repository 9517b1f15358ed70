"""The work behind the installer's commands, apart from how it is shown."""

from collections.abc import Callable

Progress = Callable[[str, int, int], None]
"""Told what is being done, and how many steps of how many are over."""


def quietly(doing: str, done: int, total: int) -> None:
    """The `Progress` that shows nothing."""
