"""`barrier`, `send`, `recv` and `room`, over a chain of hosts and across a partition."""

import signal
import subprocess

import pytest

from tests.cli.shell import PATIENCE, finish, next_value
from tests.client.meeting import at_rest, chain, group_sizes
from tests.support.daemons import ANY, Daemons, wait_for


@pytest.fixture(scope="module")
def hosts():
    with Daemons() as daemons:
        yield chain(daemons)


@pytest.fixture
def ctls(peerctl, hosts):
    return [peerctl(host.socket) for host in hosts]


def receiving(host, topic, count=1):
    wait_for(lambda: len(host.tuples(pattern=["peerd.recv", topic, ANY])) == count)


def sees_members(room, count):
    while len(members := next_value(room)["members"]) != count:
        pass
    return sorted(member["host"] for member in members)


def test_a_barrier_does_not_count_a_party_that_died(ctls, hosts):
    a, b, c = ctls
    words = ("barrier", "start", "--parties", "3")
    first, dead = a.start(*words), b.start(*words)
    wait_for(lambda: group_sizes(hosts[0]) == [2])
    dead.kill()
    dead.wait()
    assert "of 3 parties" in c.refused(*words, "--timeout", "200ms", status=1)
    assert first.poll() is None
    for process in (first, c.start(*words), c.start(*words)):
        assert finish(process) == ("", "")
    a.run("barrier", "start", "--parties", "1")


def test_lines_come_out_unchanged_and_an_idle_sender_stalls_nobody(ctls, hosts, tmp_path):
    a, b, c = ctls
    lines = b'caf\xe9\r\n\n\0\x1b[2J\n  "12" \n{"$any": true}\n' + b"".join(b"%d\n" % n for n in range(5000))
    with open(tmp_path / "out", "wb") as file:
        receiver = c.start("recv", "t", "--count", "5008", stdout=file)
    idle = b.start("send", "t", stdin=subprocess.PIPE)
    idle.stdin.write(b"first\nhalf a ")
    wait_for((tmp_path / "out").read_bytes)
    a.run("send", "t", input=lines)
    a.run("send", "t", b"\xfe word")
    finish(idle, input=b"line")
    assert finish(receiver) == ("", "")
    assert (tmp_path / "out").read_bytes() == b"first\n" + lines + b"\xfe word\nhalf a line\n"


def test_a_terminal_and_json_get_messages_escaped(ctls):
    a, _, c = ctls
    as_json = c.start("recv", "t", "--count", "2", "--json")
    sender = a.start("send", "t", "--receivers", "2", "\x1b[2J", b"\xff")
    assert a.at_terminal("recv", "t", "--count", "2") == b"\\x1b[2J\n\\xff\n"
    assert finish(as_json)[0] == '"\\u001b[2J"\n{"$bytes": "/w=="}\n'
    finish(sender)


def test_a_receiver_that_is_stopped_or_unread_goes_quietly(ctls, hosts):
    a = ctls[0]
    stopped, unread = a.start("recv", "t"), a.start("recv", "t")
    receiving(hosts[0], "t", 2)
    stopped.send_signal(signal.SIGTERM)
    unread.stdout.close()
    assert finish(stopped, -signal.SIGTERM) == ("", "")
    assert (unread.wait(PATIENCE), unread.stderr.read()) == (141, b"")
    assert "0 of 1 receivers" in a.refused("send", "t", "lost", "--timeout", "0", status=1)
    at_rest(*hosts)


def test_a_client_in_another_language_can_follow_the_convention(ctls, hosts):
    terms = {"gates": ["m"], "topic": "peerd.pipe/t", "fields": [], "hops": 1_000_000}
    offers = [{"gate": "m", "fields": [ANY, ANY, ANY, True]}, {"advertise": terms}, {"participate": terms}]
    sender = ctls[0].start("send", "t", "hello")
    with hosts[2].connect() as wire:
        wire.call("out", tuple=["peerd.recv", "t", "recv-1"], keep="connection")
        while "gate" not in (reply := wire.call("sync", agent="recv-1", offers=offers)):
            pass
    assert reply["values"][1:] == [0, ["hello"], True]
    finish(sender)


def test_rooms_barriers_and_pipes_go_on_after_a_partition_heals(ctls, hosts):
    (a, _, c), (host_a, relay, host_c) = ctls, hosts
    rooms = [ctl.start("room", "r", "g", "--agent", "me") for ctl in (a, c)]
    near, far = a.start("recv", "t"), c.start("recv", "t")
    sender = a.start("send", "t", stdin=subprocess.PIPE)
    barrier = ("barrier", "cut", "--parties", "3")
    parties = [a.start(*barrier), c.start(*barrier)]
    wait_for(lambda: group_sizes(host_a) == group_sizes(host_c) == [2, 2, 2])
    assert [sees_members(room, 2) for room in rooms] == [["a", "c"]] * 2
    sender.stdin.write(b"1\n")
    assert (next_value(near), next_value(far)) == (1, 1)

    relay.freeze()
    try:
        parties.append(a.start(*barrier))
        assert [sees_members(room, 1) for room in rooms] == [["a"], ["c"]]
        sender.stdin.write(b"2\n")
        assert next_value(near) == 2
        assert [party.poll() for party in parties] == [None] * 3
    finally:
        relay.thaw()

    assert [sees_members(room, 2) for room in rooms] == [["a", "c"]] * 2
    for party in parties:
        finish(party)
    speaking = a.start("sync", "--agent", "me", "g!5")
    assert c("sync", "--agent", "me", "g?n")[0]["values"] == [5]
    finish(speaking)
    finish(sender, input=b"3\n")
    assert (next_value(near), next_value(far)) == (3, 3)
    far.terminate()
    assert "missed 1 of a sender's messages" in finish(far, -signal.SIGTERM)[1]


def test_an_outcome_in_doubt_is_reported_and_one_that_cannot_be_is_not(ctls, hosts):
    a, (host_a, _, host_c) = ctls[0], hosts
    sender, receiver = a.start("send", "out", "one"), a.start("recv", "in", "--count", "1")
    full, short = (a.start("barrier", "b", "--parties", parties) for parties in "23")
    # An advertiser's host coordinates, and these agents leave each offer waiting there.
    with host_c.connect() as wire:
        wire.call("advertise", agent="recv-1", gates=["m"], topic="peerd.pipe/out", hops=9)
        wire.call("advertise", agent="send-1", gates=["m"], topic="peerd.pipe/in", hops=9)
        for n in (2, 3):
            wire.call("advertise", agent=f"b{n}", gates=["go"], topic="peerd.barrier/b", fields=[n], hops=9)
        wait_for(lambda: sum(bool(group["waiting"]) for group in host_a.call("groups")["groups"]) == 4)
        host_c.kill()
    err = finish(sender, 4)[1]
    assert all(part in err for part in ("may have got message 1", "in doubt", "sent 0 messages"))
    assert "may have passed" in finish(full, 4)[1]
    a.run("send", "in", "later")
    out, err = finish(receiver)
    assert (out, "may have been missed" in err) == ("later\n", True)
    for party in (short, *[a.start("barrier", "b", "--parties", "3") for _ in range(2)]):
        finish(party)
    host_c.start().sees("a", "b")
