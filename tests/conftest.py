import asyncio

import pytest
import structlog
from hypothesis import settings

settings.register_profile("quick", derandomize=True, max_examples=100, deadline=None, database=None)
settings.load_profile("quick")

pytest.register_assert_rewrite("tests.support")

# Otherwise looptime makes a loop for the first plain test, and never closes it.
asyncio.set_event_loop(None)


def pytest_collection_modifyitems(items):
    # By default looptime idles for 42 turns of the loop before each jump of the clock.
    for item in items:
        if item.get_closest_marker("looptime"):
            item.add_marker(pytest.mark.looptime(noop_cycles=0))


@pytest.fixture(autouse=True)
def unconfigured_logging():
    yield
    structlog.reset_defaults()
