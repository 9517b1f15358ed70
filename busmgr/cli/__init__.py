"""The `busmgr` command: one module a command, and what they share in the private ones."""

from busmgr.cli import _signals


def main() -> None:
    _signals.hold()  # until it is known which command they are meant for
    from busmgr.cli._app import app

    app(prog_name="busmgr")
