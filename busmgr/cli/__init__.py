"""The `busmgr` command: a package for each group of commands, and one for what they share."""

from busmgr.cli.shared import signals


def main() -> None:
    signals.hold()  # until it is known which command they are meant for
    from busmgr.cli.app import app

    app(prog_name="busmgr")
