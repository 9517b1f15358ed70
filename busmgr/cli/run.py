"""`busmgr run`."""

from busmgr.cli._options import ConfigFile, Trace


def run(config: ConfigFile, trace: Trace = False) -> None:
    """Poll a site, and print its events as JSON, one a line.

    Logs go to standard error. SIGHUP reloads the config. SIGINT or SIGTERM ends it with status 0.
    """
    from busmgr.cli._daemon import run_daemon

    run_daemon(config, trace=trace)
