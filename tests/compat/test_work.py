"""Today's worker, on jobs whose home is a released daemon."""

import signal

import pytest

from tests.cli.conftest import peerctl  # noqa: F401
from tests.cli.shell import finish
from tests.support.daemons import ANY


@pytest.mark.parametrize("through", ["old", "new"])
def test_jobs_at_a_released_home_are_done_retried_and_buried(release, daemons, peerctl, through):  # noqa: F811
    old = release.start(daemons, "old")
    here = old if through == "old" else daemons.start("new", peers=[old])
    old.call("out", tuple=["job", "bad"], max_deliveries=2)
    old.call("out", tuple=["job", "good"])
    flags = ("--host", "old", "--result-ttl", "1h", "--finish-offline")
    worker = peerctl(here.socket).start(
        "work", "job", "_", *flags, "--", "sh", "-c", "grep -q good && echo ok"
    )
    old.call("rd", pattern=["peerd.dead", ["job", "bad"]])
    old.call("rd", pattern=["result", ["job", "good"], ANY])
    worker.send_signal(signal.SIGUSR1)
    err = finish(worker)[1]
    assert err.count("failed on delivery") == 2 and "acknowledged plainly" in err
