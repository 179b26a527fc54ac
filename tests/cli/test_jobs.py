"""`peerctl jobs`, and the flags with which jobs are handed over and given back."""

import os
import pty
from collections import deque

import pytest

from peerd.cli.commands import jobs
from tests.cli.shell import next_value, read_screen
from tests.support.daemons import ANY, Daemons, wait_for

STATES = ("waiting", "delayed", "outbox", "running", "dead")


@pytest.fixture(scope="module")
def pair():
    with Daemons() as daemons:
        yield daemons.chain("laptop", "hall", groups={"hall": "farm"})


def test_jobs_shows_each_state_across_a_group_and_retries_the_dead(peerctl, pair):
    laptop, hall = pair
    ctl, there = peerctl(laptop.socket), peerctl(hall.socket)
    ctl("out", "job", "last", "--group", "farm", "--priority", "-1", "--wait")
    ctl("out", "job", "slow", "--group", "farm", "--wait")
    ctl("out", "job", "bad", "--group", "farm", "--reply", "--priority", "5", "--wait")
    ctl("out", "job", "later", "--delay", "1h")
    ctl("out", "job", "stuck", "--group", "nobody")
    bad, slow = (hall.call("in", pattern=["job", ANY], lease=600) for _ in range(2))
    assert (bad["tuple"][1], slow["tuple"][1]) == ("bad", "slow")
    there("release", bad["lease"], "--dead", "--error", "no codec\n\x1b[31mfor this")
    laptop.call("rd", pattern=["peerd.dead", ANY])
    wait_for(lambda: not hall.status()["outbox"])

    words = ("jobs", "job", "_", "--group", "farm")
    (found,) = ctl(*words)
    assert [found[state] for state in STATES] == [1, 1, 1, 1, 1]
    rows = [line.split() for line in ctl.at_terminal(*words).decode().splitlines()]
    assert ["hall", "1", "0", "0", "1", "0"] in rows and ["laptop", "0", "1", "1", "0", "1"] in rows
    assert ["running", "hall", "1", "job", "slow"] in rows
    assert ["dead", "hall", "job", "bad", "no", "codec"] in rows
    shown = ctl.at_terminal(*words, "--dead")
    assert shown.startswith(b"job bad  (on hall)\n    no codec\n") and b"\x1b" not in shown
    assert [job["failure"]["host"] for job in ctl(*words, "--dead")] == ["hall"]

    assert ctl("reclaim", "--group", "nobody", "job", "_") == [["job", "stuck"]]
    assert ctl(*words, "--retry") == [{"count": 1, "missed": []}]
    hall.call("rd", pattern=["job", "bad"])
    there("release", slow["lease"], "--delay", "1h")
    assert ctl(*words, "--cancel")[0]["count"] == 4
    assert ctl(*words)[0]["jobs"] == []


def test_follow_prints_each_change(ctl, space):
    follower = ctl.start("jobs", "job", "_", "--follow")
    assert next_value(follower)["waiting"] == 0
    space.call("out", tuple=["job", 1])
    assert next_value(follower)["waiting"] == 1
    follower.stdout.close()
    assert follower.wait(30) == 141
    screen, terminal = pty.openpty()
    ctl.start("jobs", "job", "_", "--follow", stdout=terminal)
    os.close(terminal)
    assert b"1 waiting, 0 running, 0 dead" in read_screen(screen, until=b"dead")
    os.close(screen)


def test_progress_gives_the_rate_and_the_time_left(monkeypatch):
    monkeypatch.setattr(jobs, "monotonic", lambda: 20)
    counts = dict(zip(STATES, (85, 1, 2, 2, 3), strict=True)) | {"missed": []}
    line = jobs._progress(counts, deque([(0, 0), (5, 110), (10, 110)]))
    assert line == "88 waiting, 2 running, 3 dead; 2.0 a second, 0:00:45 left"


def test_jobs_refuses_two_modes_and_cancelling_everything(no_daemon):
    assert "not both" in no_daemon.refused("jobs", "--follow", "--retry")
    assert "the pattern is missing" in no_daemon.refused("jobs", "--cancel")
