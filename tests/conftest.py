import pytest
import structlog
from hypothesis import settings

settings.register_profile("quick", derandomize=True, max_examples=100, deadline=None, database=None)
settings.load_profile("quick")

pytest.register_assert_rewrite("tests.support")


@pytest.fixture(autouse=True)
def unconfigured_logging():
    yield
    structlog.reset_defaults()
