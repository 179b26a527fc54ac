import pytest

import peerd
from tests.support.daemons import wait_for


@pytest.fixture
def hosts(connect, pair):
    return [connect(daemon.socket) for daemon in pair]


def test_peers_are_listed_and_followed(hosts):
    here, there = hosts
    status = there.status()
    [peer] = here.peers()
    assert (peer.name, peer.id, peer.hops) == (status.name, status.id, 1)
    with here.follow_peers() as events:
        event = next(events)
    assert (event.event, event.name, event.id, event.hops) == ("up", status.name, status.id, 1)


def test_tuples_are_sent_read_leased_and_taken_on_another_host(hosts):
    here, there = hosts
    name = there.status().name
    here.out("job", 1, host=name, wait=True)
    assert here.read("job", int, host=name, timeout=0).host == name
    with here.lease("job", int, host=name, seconds=600) as job:
        job.ack(out=[("done", 1)])
    assert there.read("done", int, timeout=0) == here.take("done", int, host=name) == ("done", 1)


def test_a_group_is_read_leased_and_taken_from(hosts):
    here, there = hosts
    there.out("job", 1, max_deliveries=1)
    assert here.read("job", int, group="/").host == there.status().name
    here.lease("job", int, group="/", seconds=600).release()
    assert here.take("peerd.dead", list, group="/") == ("peerd.dead", ["job", 1])


def test_find_reaches_a_group_and_can_copy_from_it(hosts):
    here, there = hosts
    name = there.status().name
    there.chgrp("home/upstairs")
    wait_for(lambda: here.peers()[0].group == "home/upstairs")
    there.out("printer", "laser")
    matches = here.find("printer", str, group="home")
    assert [(match, match.host) for match in matches] == [(("printer", "laser"), name)]
    assert (matches.answered, matches.missed) == ([name], [])
    here.find_and_copy("printer", str, group="home")
    assert here.take("printer", str) == there.take("printer", str)


@pytest.mark.parametrize("remote", [False, True], ids=["here", "on another host"])
def test_a_take_that_times_out_as_a_tuple_arrives_delivers_it_or_keeps_it(hosts, threads, remote):
    here, there = hosts
    home = there if remote else here
    name = home.status().name
    for n in range(20):
        taker = threads.submit(here.take, "race", n, host=name, timeout=0.002)
        with pytest.raises(peerd.Timeout):
            home.read("pause", timeout=n * 0.0002)
        home.out("race", n)
        if taker.exception() is not None:
            assert isinstance(taker.exception(), peerd.Timeout)
            assert home.take("race", n, timeout=60)
    wait_for(lambda: not here.outbox() and not there.outbox())
    assert list(here.find("race", int)) == []


def test_rekey_changes_the_token_and_join_restores_it(blocking):
    token = blocking.invite()
    blocking.rekey()
    assert blocking.invite() != token
    blocking.join(token)
    assert blocking.invite() == token
