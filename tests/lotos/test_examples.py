"""The examples, each run with peerctl on real daemons as its opening comment says."""

import subprocess
from pathlib import Path

import pytest

from tests.cli.shell import finish, next_value, values
from tests.support.daemons import ANY, Daemons, wait_for

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(scope="module")
def line():
    """Five hosts in a row, each linked only to its neighbours."""
    with Daemons() as daemons:
        yield daemons.chain("v", "w", "x", "y", "z")


def said(process):
    return next_value(process)["values"]


def test_a_search_finds_the_path_along_the_links(line, ctl):
    nodes = [
        ctl(host).start("run", EXAMPLES / "routes.lotos", "--agent", "Node", host.name, stdin=subprocess.PIPE)
        for host in line
    ]
    wait_for(lambda: all(host.call("inspect")["sync"]["calls"] >= 2 for host in line), 60)
    nodes[0].stdin.write(b"z\n")
    assert said(nodes[0]) == [["v", "w", "x", "y", "z"]]
    nodes[3].stdin.write(b"w\n")
    assert said(nodes[3]) == [["y", "x", "w"]]


def test_the_conference_has_one_speaker_at_a_time_and_outlives_one_who_leaves(line, ctl):
    names = ["ann", "bob", "cho"]
    members = {
        name: ctl(host).start(
            "run", EXAMPLES / "conference.lotos", "--agent", "Member", name, stdin=subprocess.PIPE
        )
        for name, host in zip(names, line, strict=False)
    }
    assert [said(members[name])[0] for name in ("ann", "bob", "bob", "cho")] == ["met"] * 4
    for name, member in members.items():
        member.stdin.write(f"{name} one\n{name} two\nover\n".encode())
    first, *others = [[said(member) for _ in range(12)] for member in members.values()]
    assert others == [first, first]
    speakers = [name for _, name in first[::4]]
    assert sorted(speakers) == names
    turns = [[["floor", n], [n, f"{n} one"], [n, f"{n} two"], [n, "over"]] for n in speakers]
    assert first == [event for turn in turns for event in turn]

    members["cho"].stdin.write(b"and another thing\n")
    assert said(members["ann"]) == ["floor", "cho"]
    assert said(members["ann"]) == ["cho", "and another thing"]
    members["ann"].stdin.write(b"my turn\n")
    members["cho"].kill()
    assert [said(members["bob"]) for _ in range(4)][2:] == [["floor", "ann"], ["ann", "my turn"]]


def test_visitors_hear_their_own_language_and_go_on_when_one_walks_away(line, daemons, ctl):
    left, centre, right = line[:3]
    walker = daemons.start("walker", peers=[centre])
    words = "run", EXAMPLES / "museum.lotos", "--functions", EXAMPLES / "museum.py", "--agent"
    station = ctl(centre).start(*words, "Station", "3", "0")
    english, french = ctl(left).start(*words, "Visitor", "en"), ctl(right).start(*words, "Visitor", "fr")
    # This visitor stops listening after one line, which holds the tour up until its host is gone.
    wire = walker.connect()
    wire.call("participate", agent="slow", gates=["download", "radio"], fields=["museum"])
    (program,) = wire.call("sync", agent="slow", offers=[{"gate": "download", "fields": [ANY]}])["values"]
    first = wire.call("sync", agent="slow", offers=[{"gate": "radio", "fields": [ANY, ANY]}])
    assert (program["$process"], first["parties"]) == ("Player", 4)
    walker.kill()
    heard = [[event["values"][0] for event in values(finish(visitor)[0])] for visitor in (english, french)]
    assert [(len(lines), lines[-1]) for lines in heard] == [
        (4, "The way out is on your left."),
        (4, "La sortie est à votre gauche."),
    ]
    finish(station)


def test_the_tour_waits_for_a_host_that_is_away_and_comes_home_with_the_sum(daemons, ctl):
    home = daemons.start("home", "--accept-agents")
    hosts = [
        daemons.make(name, "--accept-agents", peers=[home]).give_keys().launch()
        for name in ("kitchen", "garage", "attic")
    ]
    for host, reading in zip(hosts, (20, 1.5, 300), strict=True):
        host.ready().call("out", tuple=["sensor", reading])
    kitchen, garage, _ = hosts
    garage.stop()
    kitchen.sees("home", "attic")
    tour = ctl(home).start("run", EXAMPLES / "tour.lotos", '["kitchen", "garage", "attic"]')
    wait_for(lambda: kitchen.call("outbox", host="garage")["tuples"], 60)
    assert [(row["state"], row["to"]) for row in ctl(kitchen)("agents")] == [
        ("running", None),
        ("leaving", "garage"),
    ]
    garage.start()
    assert [event["values"] for event in values(finish(tour)[0])] == [[321.5, ["kitchen", "garage", "attic"]]]
    assert "from attic" in wait_for(lambda: "has ended" in home.log and home.log)


def test_the_tour_also_ends_at_a_home_that_takes_no_agents(a, b, ctl):
    b.call("out", tuple=["sensor", 7], ttl=60)
    assert ctl(a)("run", EXAMPLES / "tour.lotos", '["a", "b"]')[0]["values"] == [7, ["b"]]
