"""Commands that reach other hosts."""

import json
import os
import signal
import subprocess
from pathlib import Path

import pytest

from tests.cli.shell import finish, next_value
from tests.support.daemons import Daemons, wait_for

ZONES = Path("/usr/share/zoneinfo/zone.tab")


@pytest.fixture(scope="module")
def chain():
    with Daemons() as daemons:
        yield daemons.chain("a", "b", "c", groups={"c": "world/zones"})


@pytest.mark.skipif(not ZONES.exists(), reason="needs tzdata")
def test_a_guarded_find_from_two_hops_away_returns_the_zones_that_awk_selects(chain, peerctl):
    asker, home = peerctl(chain[0].socket), peerctl(chain[2].socket)
    with ZONES.open("rb") as file:
        finish(home.start("out", "zone", "--stdin", "--format", "tsv", stdin=file))
    rows = [line for line in ZONES.read_text().splitlines() if not line.startswith("#")]
    assert sorted("\t".join(fields[1:]) for fields in chain[2].tuples()) == sorted(rows)
    assert {peer["name"]: peer["hops"] for peer in asker("peers")} == {"b": 1, "c": 2}

    program = '!/^#/ && $3 ~ /^America\\// && $2 ~ /^-/ && $1 != "AR"'
    selected = subprocess.check_output(["awk", "-F\t", program, ZONES], text=True).splitlines()
    guard = "startswith(zone, 'America/') and place[0] == '-' and code != 'AR'"
    pattern = ["zone", "?code:str", "?place:str", "?zone:str"]
    found = [
        m for comment in ([], ["_"]) for m in asker("find", "world", *pattern, *comment, "--where", guard)
    ]
    assert {match["host"] for match in found} == {"c"}
    assert len(selected) > 10 and sorted("\t".join(m["tuple"][1:]) for m in found) == sorted(selected)


def test_a_tuple_is_sent_to_and_taken_from_another_host(chain, peerctl):
    ctl = peerctl(chain[0].socket)
    ctl("out", "--host", "c", "door", "-4230+00131", "--wait")
    assert ctl("rd", "door", "_", "--group", "world") == [["door", "-4230+00131"]]
    assert ctl("in", "door", "_", "--host", "c") == [["door", "-4230+00131"]]
    assert chain[2].status()["leases"] == 0
    ctl.refused("find", "/", "door", "_", status=1)


def test_a_closed_pipe_leaves_the_tuple_at_its_home(chain, peerctl):
    large = ["large", "x" * 300_000]
    chain[1].call("out", tuple=large)
    process = peerctl(chain[0].socket).start("in", "large", "_", "--host", "b")
    assert os.read(process.stdout.fileno(), 1) == b"["
    process.stdout.close()
    assert process.wait() == 141
    assert chain[1].tuples() == [large]


def test_a_copying_find_returns_at_once_and_the_copies_follow(chain, peerctl):
    ctl = peerctl(chain[0].socket)
    assert ctl("find", "/", "news", "_", "--copy", "--lifetime", "1m") == []
    chain[2].call("out", tuple=["news", 1])
    assert ctl("rd", "news", "_") == [["news", 1]]


def test_hosts_join_by_token_change_group_and_part_by_rekey(daemons, peerctl):
    first = daemons.start("a", token=None)
    second = daemons.start("b", token=None, peers=[first])
    a, b = peerctl(first.socket), peerctl(second.socket)
    follower = a.start("peers", "--follow")
    token = a.run("invite")[0]
    assert token == first.call("invite")["token"] + "\n"
    b("join", "-", input=token.replace("\n", "\r\n").encode("utf-16"))
    assert next_value(follower) == {"event": "up", "name": "b", "id": second.id, "group": "/", "hops": 1}
    b("chgrp", "home/attic")
    assert b("status")[0].items() >= {"id": second.id, "group": "home/attic"}.items()
    b("rekey")
    wait_for(lambda: next_value(follower)["event"] == "down")
    b("join", token.strip())
    first.sees("b")

    second.freeze()
    out, err = a.run("find", "/", "x", "--timeout", "200ms", status=1)
    assert out == "" and "no answer from b" in err
    follower.send_signal(signal.SIGINT)
    assert finish(follower, -signal.SIGINT)[1] == ""


def test_losing_the_daemon_exits_3(daemon, peerctl):
    ctl = peerctl(daemon.socket)
    waiting = ctl.start("rd", "never")
    wait_for(lambda: json.loads(ctl.run("inspect")[0])["space"]["waiters"])
    daemon.kill()
    assert "the daemon closed the connection" in finish(waiting, 3)[1]
