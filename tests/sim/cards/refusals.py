import pytest

from busmgr.sim.cards.base import CardError


def refusal(action, *arguments):
    """The way in which a card fails a command, which it must."""
    with pytest.raises(CardError) as caught:
        action(*arguments)
    return caught.value.failure
