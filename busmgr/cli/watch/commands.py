"""The arguments of `watch`."""

from busmgr.cli.shared.options import ConfigFile, Json


def watch(config: ConfigFile, as_json: Json = False) -> None:
    """Show readers, cards, latency and errors, live.

    It polls the site itself, so stop busmgr run first. Ctrl-C ends it. With --json, or without a
    terminal, it prints a reader's row whenever its state, its card or its errors change.
    """
    from busmgr.cli.watch.live import run_watch

    run_watch(config, as_json=as_json)


COMMANDS = (watch,)
