"""Matching the readers of a new config to those of the old."""

from collections.abc import Callable, Mapping

from busmgr.service.polling.poller import Poller

Placed = Mapping[Poller, object]
"""Pollers, each with the device that its line is on."""


def hand_over(retired: Placed, fresh: Placed) -> None:
    """Give each new poller what an old one knew: the one in its place, or else of its name."""
    devices = {**retired, **fresh}
    donors, heirs = list(retired), list(fresh)
    identities: list[Callable[[Poller], object]] = [
        lambda poller: (devices[poller], poller.reader.protocol, poller.reader.address),
        lambda poller: poller.reader.name,
    ]
    for identity in identities:
        known = {identity(donor): donor for donor in donors}
        unmatched = []
        for heir in heirs:
            if donor := known.pop(identity(heir), None):
                heir.take_over_from(donor)
            else:
                unmatched.append(heir)
        donors, heirs = list(known.values()), unmatched
