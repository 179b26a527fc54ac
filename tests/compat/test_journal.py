"""The release knows no journal, so it must not open a state directory that has one."""

import pytest

from tests.compat.release import CURRENT
from tests.support.daemons import PATIENCE_SECONDS
from tests.support.disks import overwrite, snapshot


@pytest.mark.parametrize("damaged", [False, True])
def test_the_release_refuses_a_store_with_a_journal_and_changes_nothing(release, daemons, damaged):
    host = release.start(daemons, "host")
    host.call("out", tuple=["in the release's log"])
    host.kill()
    old_prefix = host.prefix
    CURRENT.restart(host).call("out", tuple=["only in the journal"])
    host.kill()
    if damaged:
        overwrite(host.state_dir / "space.db", 0, bytes(100))
    before, host.prefix = snapshot(host.state_dir), old_prefix
    assert host.launch().process.wait(PATIENCE_SECONDS) != 0
    assert "newer peerd" in host.log and snapshot(host.state_dir) == before
    assert CURRENT.restart(host).tuples() == [["in the release's log"], ["only in the journal"]]
