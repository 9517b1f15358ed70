"""`busmgr sim`."""

from busmgr.cli._options import ConfigFile


def sim(config: ConfigFile) -> None:
    """Serve a site's readers in software, for other programs.

    Commands on standard input tap cards and cut power; type help for the list. It goes on serving
    when the input ends, until quit, SIGINT or SIGTERM.
    """
    from busmgr.cli._sim_site import run_simulator

    run_simulator(config)
