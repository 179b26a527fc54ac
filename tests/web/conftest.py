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


class Opener:
    """Stands in for the user's browser, and notes the address that it is started with."""

    def __init__(self, directory):
        program, self._note = directory / "browser", directory / "opened"
        program.write_text('#!/bin/sh\ncd "$(dirname "$0")" && printf %s "$1" > draft && mv draft opened\n')
        program.chmod(0o755)
        self.env = {"BROWSER": str(program)}

    def url(self):
        wait_for(self._note.exists)
        return self._note.read_text()


@pytest.fixture
def opener(tmp_path):
    return Opener(tmp_path)
