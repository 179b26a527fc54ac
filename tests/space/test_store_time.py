"""The store's own time, with the system's clocks in the test's hands."""

import pytest

from peerd.store.sqlite import bookmark
from tests.support.stores import SqliteRig

DAY = 86400
YEAR = 365 * DAY


class System:
    def __init__(self, timeline):
        self.timeline = timeline
        self.date_error = 0.0
        self.booted = 0.0
        self.boot = b"first"

    def moment(self, boot):
        now = self.timeline.now
        return bookmark.Moment(1.7e9 + now + self.date_error, now - self.booted, boot)

    def reboot(self):
        self.boot += b"+"
        self.booted = self.timeline.now


@pytest.fixture
def rig(tmp_path, monkeypatch):
    rig = SqliteRig(tmp_path / "state")
    rig.system = System(rig.timeline)
    monkeypatch.setattr(bookmark, "read_moment", rig.system.moment)
    monkeypatch.setattr(bookmark, "read_boot", lambda: rig.system.boot)
    rig.start()
    rig.run(100)
    yield rig
    rig.stop()


@pytest.mark.parametrize("jump", [-5 * YEAR, DAY, 5 * YEAR])
def test_within_one_boot_the_date_does_not_matter(rig, jump):
    rig.crash()
    rig.timeline.run(50)
    rig.system.date_error = jump
    assert rig.start().warnings() == []
    assert rig.time() == pytest.approx(150)


def test_across_boots_the_date_tells_how_long_the_host_was_off(rig):
    rig.crash()
    rig.timeline.run(30 * DAY)
    rig.system.reboot()
    assert rig.start().warnings() == []
    assert rig.time() == pytest.approx(100 + 30 * DAY, abs=0.01)


@pytest.mark.parametrize(
    ("jump", "words"), [(-50 * YEAR, "back by 18250 days"), (181 * DAY, "forward by 181")]
)
def test_a_date_that_is_plainly_wrong_is_not_counted_and_is_reported(rig, jump, words):
    rig.stop()
    rig.system.reboot()
    rig.system.date_error = jump
    assert words in rig.start().warnings()[0]
    assert rig.time() == pytest.approx(100)


@pytest.mark.parametrize("jump", [-5 * YEAR, -60, 30 * DAY, 5 * YEAR])
def test_a_jump_while_running_idle_does_not_count_after_a_power_cut(rig, jump):
    rig.system.date_error = jump
    rig.run(5)
    rig.crash()
    rig.timeline.run(45)
    rig.system.reboot()
    assert rig.start().warnings() == []
    assert rig.time() == pytest.approx(150)


def test_the_time_never_goes_back_past_a_synced_change(rig):
    rig.put({1: (b"one", None)})
    written = rig.time()
    rig.run(1)
    rig.crash()
    rig.system.reboot()
    rig.system.date_error = -50 * YEAR
    rig.start()
    assert written <= rig.time() <= written + 1


def test_the_time_survives_the_loss_of_the_database(rig):
    rig.stop()
    rig.file.write_bytes(b"")
    rig.start()
    assert rig.time() == pytest.approx(100)
