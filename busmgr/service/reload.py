"""What a restarted line inherits, so that a resting card is not taken for a new tap."""

from collections.abc import Callable, Iterable

from busmgr.service.polling import PolledLine


def hand_over(retired: Iterable[PolledLine], fresh: Iterable[PolledLine]) -> None:
    """Give each new poller what an old one knew: the one in its place, or else of its name."""
    donors = [(line, name) for line in retired for name in line.pollers]
    heirs = [(line, name) for line in fresh for name in line.pollers]
    identities: list[Callable[[PolledLine, str], object]] = [_place, lambda _, name: name]
    for identity in identities:
        known = {identity(*donor): donor for donor in donors}
        unmatched = []
        for line, name in heirs:
            if donor := known.pop(identity(line, name), None):
                poller, presence = line.pollers[name], donor[0].pollers[donor[1]].presence
                presence.leave_after, poller.presence = poller.presence.leave_after, presence
            else:
                unmatched.append((line, name))
        donors, heirs = list(known.values()), unmatched


def _place(line: PolledLine, name: str) -> object:
    reader = line.readers[name]
    return line.plan.device, reader.protocol, reader.address
