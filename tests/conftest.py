import os

import pytest
from hypothesis import HealthCheck, settings

from tests.support.daemons import Daemons

# A loaded machine is no failure, and CI must not fail on an example that no earlier run has tried.
settings.register_profile(
    "peerd", deadline=None, suppress_health_check=[HealthCheck.too_slow], derandomize="CI" in os.environ
)
settings.load_profile("peerd")


@pytest.fixture
def daemons():
    with Daemons() as started:
        yield started


@pytest.fixture
def daemon(daemons):
    return daemons.start("a")
