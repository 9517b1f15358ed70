"""The arguments of `demo` and `sim`."""

from busmgr.cli.shared.options import ConfigFile


def demo() -> None:
    """Watch a simulated site for a few seconds, with no hardware."""
    from busmgr.cli.simulator.demo import run_demo

    run_demo()


def sim(config: ConfigFile) -> None:
    """Serve a site's readers in software, for other programs.

    Commands on standard input tap cards, work inputs and cut power; type help for the list. It
    goes on serving when the input ends, until quit, SIGINT or SIGTERM.
    """
    from busmgr.cli.simulator.site import run_simulator

    run_simulator(config)


COMMANDS = (
    demo,
    sim,
)
