"""What an operator reads in the log. docs/troubleshooting.md lists these lines."""

import logging
import re

import pytest

from peerd import limits
from peerd.version import PEER_PROTOCOL
from tests.support.daemons import wait_for
from tests.transcripts.replay import Replay

THREE_AGENTS = """hosts a b c
a: advertise agent="A", gates=["g"]
b: participate agent="B", gates=["g"]
a: advertise agent="A", gates=["g"]
c: participate agent="C", gates=["g"]
"""


@pytest.fixture
def logged(caplog):
    """Plays commands on simulated hosts, and returns the lines that one package logged meanwhile."""
    caplog.set_level(logging.INFO)
    replay = Replay()

    def play(commands, package):
        caplog.clear()
        replay.play(commands)
        lines = [record.getMessage() for record in caplog.records if record.name.startswith(package)]
        return sorted(re.sub(r"\b\d+-[0-9a-f]{15}\b", "E", line) for line in lines)

    return play


def test_hosts_that_come_and_go_are_logged(daemons):
    a, b, c = daemons.chain("a", "b", "c")
    assert f"host b ({b.id}) is up, by a direct link, with peer protocol {PEER_PROTOCOL}\n" in a.log
    assert f"host c ({c.id}) is up, 2 hops away, with peer protocol {PEER_PROTOCOL}\n" in a.log
    assert "is down" not in a.log
    c.stop()
    wait_for(lambda: f"host c ({c.id}) is down\n" in a.log)


def test_joins_and_splits_that_lose_no_host_are_not_logged(logged):
    assert logged(THREE_AGENTS + 'c: leave agent="C"', "peerd.sync") == []


def test_each_survivor_logs_an_epoch_that_loses_a_host(logged):
    assert logged(THREE_AGENTS + "crash c", "peerd.sync") == ["epoch E ended without c; next: E"] * 2


def test_each_survivor_logs_the_loss_of_a_coordinator(logged):
    assert logged(THREE_AGENTS + "crash a", "peerd.sync") == [
        *["epoch E ended without a; next: E"] * 2,
        *["epoch E lost its coordinator a, and recovers"] * 2,
    ]


def test_the_first_call_in_doubt_is_logged_and_others_like_it_are_summed_up(logged):
    def doubts(commands):
        return logged(commands, "peerd.api.doubt_log")

    in_doubt = 'a: out tuple=["x"], host="b", wait=True, timeout=1\n'
    [first] = doubts("hosts a b\n" + in_doubt + "lose b -> a\n" + in_doubt * 4 + "wait 2")
    assert first.startswith("a call of `out` ended in doubt: the tuple has not arrived at ")
    rest = f"wait {limits.LOG_DOUBT_SECONDS}"
    assert doubts(rest) == ["3 more of `out` ended in doubt, with the error `unreachable`"]
    assert doubts(rest) == []


def test_an_error_that_is_not_in_doubt_is_not_logged(logged):
    assert logged('hosts a\na: in pattern=["x"], timeout=1\nwait 10', "peerd.api.doubt_log") == []
