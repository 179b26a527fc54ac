"""`move`, and the guests that a host runs."""

import os
import signal
from pathlib import Path

import pytest

import peerd
from peerd.daemon import guests
from peerd.lotos import tags
from tests.lotos.helpers import Running, plain
from tests.support.daemons import ANY, wait_for

DEAD = [tags.DEAD, [tags.MOVE, ANY, ANY]]


def take(daemon, *pattern):
    return daemon.call("in", pattern=list(pattern), timeout=30)["tuple"]


def running(daemon):
    return daemon.tuples(pattern=[tags.GUEST, ANY, ANY])


def fate(daemon):
    """Waits for a guest to be put aside, and returns the log's line on it."""
    id = take(daemon, *DEAD)[1][1]
    return wait_for(
        lambda: [line for line in daemon.log.splitlines() if repr(id) in line and "failed" in line]
    )[0]


def children(pid):
    return [int(word) for word in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


def is_gone(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
    except OSError:
        return True


def test_the_daemon_and_the_language_agree_on_the_welcome():
    assert guests.WELCOME == tags.WELCOME


def test_a_process_moves_with_its_variables_and_definitions(a, b):
    text = plain(
        'let n = {"bytes": x"ff", "$any": 1.0} in hide g in (move "b"; Report[g, g](n)) >> a!"left"; exit',
        'process Report[g, h](n) := g!n; exit |[g]| h?m; out("report", host(), m) at "a"; exit endproc',
    )
    assert Running(a, text).finish() == [("a", "left")]
    with peerd.connect(a.socket) as space:
        assert space.take("report", ..., ..., timeout=30) == ("report", "b", {"bytes": b"\xff", "$any": 1.0})
    wait_for(lambda: b.stats()["leases"] == 0)
    assert b.tuples(pattern=[tags.MOVE, ANY, ANY]) == a.tuples() == []


def test_a_guest_meets_an_agent_of_its_host(a, b):
    Running(a, plain('move "b"; sync !{g}!"guest" in g!42; exit endsync')).finish()
    assert Running(b, plain('sync ?{g}!"guest" in g?n; a!n; exit endsync')).finish() == [("a", 42)]


def test_a_host_without_the_flag_denies_and_keeps_nothing(a, b):
    assert Running(b, plain('move "a"; out("ran"); exit [] denied; a!host(); exit')).finish() == [("a", "b")]
    with pytest.raises(peerd.Denied, match="--accept-agents"):
        Running(b, plain('move "a"; out("ran"); exit')).finish()
    assert a.tuples() == []


def test_a_host_that_was_away_denies_when_it_comes(daemons, a):
    mover = Running(a, plain('move "late"; out("ran"); exit [] denied; a!"stayed"; exit'))
    wait_for(lambda: a.status()["outbox"] == 1)
    late = daemons.start("late", peers=[a])
    assert mover.finish() == [("a", "stayed")]
    assert late.tuples() == []


def test_a_move_that_loses_to_a_timer_sends_nothing(a):
    assert Running(a, plain('move "nowhere"; exit [] wait(50ms); a; exit')).finish() == [("a",)]
    assert a.status()["outbox"] == 0


def test_a_move_that_has_rivals_goes_if_its_host_is_there(a, b):
    Running(a, plain('move "b"; out("won"); exit [] wait(1h); stop')).finish()
    assert take(b, "won")


@pytest.mark.parametrize(
    ("behaviour", "cause"),
    [
        ("Spin", "3000 steps"),
        ('Grow("x", {})', "memory"),
        ('chgrp("mine"); exit', "cannot change its host's group"),
        ('in("peerd.guests", ?x, ?y); exit', "cannot use the tuples"),
        ('out("peerd.move", "id", 1); exit', "cannot use the tuples"),
        ("out(1 / 0); exit", "has no value"),
    ],
)
def test_a_guest_is_held_to_its_budgets_and_rights(a, b, behaviour, cause):
    definitions = """process Spin := i; Spin endproc
    process Grow(s, all) := i; Grow(if len(s) < 1e6 then s + s else s + "x", all + {s}) endproc"""
    Running(a, plain(f'move "b"; {behaviour}', definitions)).finish()
    assert cause in fate(b)


def test_a_guests_wildcards_pass_over_the_hosts_own_tuples(a, b):
    text = 'move "b"; (in(?x, "accepted", ?z); out("saw", x); exit [] wait(0); out("saw", null); exit)'
    Running(a, plain(text)).finish()
    assert take(b, "saw", ANY) == ["saw", None]


def parcel(source, **changes):
    return {
        "name": "P\x1b",
        "from": "a",
        "process": {"$process": "P", "source": source},
        "values": [],
        "gates": [],
    } | changes


@pytest.mark.parametrize(
    ("luggage", "cause"),
    [
        ("import os", "not a moved process"),
        (parcel("", process={"$bytes": "gAQ="}), "not a process"),
        (parcel('process P := out(system("id")); exit endproc'), "there is no function system"),
        (parcel("process P := P endproc"), "unguarded recursion"),
        (parcel("process Q := exit endproc"), "lacks its own definition"),
        (parcel("process P[g] := exit endproc", gates=[5]), "do not fit"),
    ],
)
def test_what_arrives_is_checked_like_any_file(b, luggage, cause):
    b.call("out", tuple=[tags.MOVE, os.urandom(4).hex(), luggage])
    assert cause in fate(b)


def test_agents_lists_and_stops_guests(a, b, ctl):
    Running(a, plain('move "b"; Idle', "process Idle := wait(1h); exit endproc")).finish()
    wait_for(lambda: running(b))
    (row,) = ctl(b)("agents")
    assert row == {"id": row["id"], "state": "running", "name": "Idle", "from": "a", "to": None}
    ctl(b).run("agents", "--stop", row["id"])
    assert running(b) == []
    wait_for(lambda: b.stats()["leases"] == 0)
    assert b.tuples(pattern=DEAD) == []
    assert "no moved process here" in ctl(b).refused("agents", "--stop", row["id"], status=4)


def test_a_crash_ends_a_running_guest_once_and_loses_none_that_travels(daemons):
    host = daemons.start("host", "--accept-agents")
    Running(host, plain('move "host"; out("started"); wait(1h); exit')).finish()
    Running(host, plain('move "host"; move "next"; out("arrived"); wait(1h); exit')).finish()
    wait_for(lambda: host.tuples(pattern=["started"]) and host.status()["outbox"] == 1)
    (runner,) = children(host.process.pid)
    processes = [runner, *children(runner)]
    host.kill()
    wait_for(lambda: all(map(is_gone, processes)))
    following = daemons.start("next", "--accept-agents", "--guest-seconds", "3", peers=[host.start()])
    assert "cut short" in fate(host)
    assert "cut short" in fate(host)
    assert "--guest-seconds" in fate(following)
    assert (host.tuples(pattern=["started"]), following.tuples(pattern=["arrived"])) == (
        [["started"]],
        [["arrived"]],
    )

    (runner,) = children(host.process.pid)
    processes = [runner, *wait_for(lambda: children(runner))]
    os.kill(runner, signal.SIGKILL)
    # One that is still dying would take the next guest with it.
    wait_for(lambda: "starting the runner" in host.log and all(map(is_gone, processes)))
    Running(host, plain('move "host"; out("again"); exit')).finish()
    assert take(host, "again")
    (runner,) = children(host.process.pid)
    host.stop()
    assert is_gone(runner)
