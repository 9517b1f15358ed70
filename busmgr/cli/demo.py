"""`busmgr demo`."""


def demo() -> None:
    """Watch a simulated site for ten seconds, with no hardware."""
    from busmgr.cli._demo_site import run_demo

    run_demo()
