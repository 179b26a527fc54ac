import pytest

from tests.support.browser import browser, chromium  # noqa: F401
from tests.support.daemons import Daemons, wait_for
from tests.web.callers import APP, Caller


@pytest.fixture(scope="session")
def shared():
    with Daemons() as daemons:
        yield daemons.start("a", "--http", "127.0.0.1:0", "--http-origin", APP)


@pytest.fixture
def host(shared):
    """A daemon with `--http`, no tuples and no other client."""
    wait_for(lambda: shared.call("inspect")["clients"]["connections"] == 1)
    for lease in shared.call("leases")["leases"]:
        shared.call("ack", lease=lease["lease"])
    with shared.connect() as wire:
        for fields in shared.tuples():
            wire.call("in", pattern=[{"$any": True}] * len(fields), timeout=0)
    return shared


@pytest.fixture(params=["socket", "tcp"])
def caller(request, host):
    return Caller(host.socket) if request.param == "socket" else Caller.on_tcp(host)
