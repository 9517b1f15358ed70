"""The arguments of `watch`."""

from busmgr.cli.shared.options import ConfigFile, Json


def watch(config: ConfigFile, as_json: Json = False) -> None:
    """Show readers, cards, latency and errors, live.

    It goes through the daemon if one runs with [control], and else polls the site itself. Ctrl-C
    ends it. With --json, or without a terminal, it prints a reader's row whenever it changes.
    """
    from busmgr.cli.watch.live import run_watch

    run_watch(config, as_json=as_json)


COMMANDS = (watch,)
