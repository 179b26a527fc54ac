"""Tuples and leases across hosts, on real daemons."""

import shutil
import socket

import pytest

from tests.support.daemons import ANY, Daemons, wait_for


@pytest.fixture(scope="module")
def chain():
    with Daemons() as daemons:
        yield daemons.chain("a", "b", "c", groups={"a": "lab", "c": "lab/far"})


def _settled(*hosts):
    wait_for(lambda: not any(host.status()["outbox"] for host in hosts))


def test_tuples_cross_two_hops_in_order_and_no_transfer_record_stays(daemons):
    a, _, c = daemons.chain("a", "b", "c")
    wire = a.connect("cbor")
    for id in [wire.send("out", tuple=["n", n], host=("c", c.id)[n % 2]) for n in range(1000)]:
        assert wire.finish(id)["ok"]
    big = ["big", bytes(range(256)) * 4096 * 8]
    wire.call("out", tuple=big, host="c", wait=True)
    assert c.tuples(pattern=["n", ANY]) == [["n", n] for n in range(1000)]
    assert wire.call("in", pattern=["big", ANY], host="c")["tuple"] == big
    wait_for(lambda: a.stats()["marks"] == c.stats()["marks"] == 0)
    wire.call("out", tuple=["again"], host="c", wait=True)
    assert c.tuples(pattern=["again"]) == [["again"]]


def test_a_moved_tuple_keeps_its_ttl_and_how_it_is_kept(chain):
    a, _, c = chain
    a.call("out", tuple=["kept"], host="c", ttl=600, keep="memory", max_deliveries=4, wait=True)
    reply = c.call("in", pattern=["kept"], timeout=0)
    assert 500 < reply["ttl"] < 600 and (reply["keep"], reply["max_deliveries"]) == ("memory", 4)


def test_a_hosts_own_name_means_its_own_space(chain):
    chain[0].call("out", tuple=["self"], host="a")
    assert chain[0].call("in", pattern=["self"], host=chain[0].id, timeout=0)["host"] == "a"


def test_timeout_zero_is_one_round_trip(chain):
    a, _, c = chain
    c.call("out", tuple=["try"])
    assert a.call("in", pattern=["try"], host="c", timeout=0)["tuple"] == ["try"]
    assert a.ask("in", pattern=["try"], host="c", timeout=0)["error"] == "timeout"
    assert "not reachable" in a.ask("rd", pattern=["try"], host="nobody", timeout=0)["message"]


def test_a_half_closed_client_gets_what_another_host_has_now(chain):
    a, _, c = chain
    c.call("out", tuple=["half"])
    wire = a.connect()
    calls = [wire.send("in", pattern=["half"], host="c") for _ in range(2)]
    wire.sock.shutdown(socket.SHUT_WR)
    assert [wire.finish(call).get("error") for call in calls] == [None, "cancelled"]
    assert wire.read() is None


def test_a_take_that_times_out_as_its_tuple_is_on_the_way_loses_nothing(daemons):
    a, b = daemons.chain("a", "b")
    b.call("out", tuple=["x", 1])
    b.call("out", tuple=["x", 2])
    wire = a.connect()
    wire.sock.shutdown(socket.SHUT_RD)
    wire.send("in", pattern=["x", ANY], host="b")
    wait_for(lambda: b.stats()["marks"] == 1 and b.tuples() == [["x", 1], ["x", 2]])
    b.freeze()
    assert a.ask("in", pattern=["x", ANY], host="b", timeout=0.05)["error"] == "timeout"
    b.thaw()
    a.call("rd", pattern=["x", 2], host="b")
    wait_for(lambda: b.tuples() == [["x", 1], ["x", 2]])
    assert a.tuples() == []


@pytest.mark.parametrize("where", [{}, {"host": "c"}, {"group": "lab"}])
def test_racing_timeouts_deliver_each_tuple_or_keep_it(chain, where):
    a, _, c = chain
    home, tag = c if where else a, f"race {where}"
    taker, writer = a.connect("cbor"), home.connect("cbor")
    taken = []
    for n in range(60):
        call = taker.send("in", pattern=[tag, ANY], timeout=n % 6 * 0.0007 + 0.0001, **where)
        writer.call("out", tuple=[tag, n])
        taken += taker.finish(call).get("tuple", [])[1:]
    wait_for(lambda: len(taken) + len(home.tuples(pattern=[tag, ANY])) >= 60)
    _settled(a, c)
    assert sorted(taken + [n for _, n in home.tuples(pattern=[tag, ANY])]) == list(range(60))


def test_a_remote_lease_stays_at_home_and_can_be_settled_from_any_host(chain):
    a, b, c = chain
    c.call("out", tuple=["leased"])
    reply = a.call("in", pattern=["leased"], host="c", lease=600)
    assert (reply["host"], reply["deliveries"], c.status()["leases"]) == ("c", 1, 1)
    a.call("renew", lease=reply["lease"], seconds=900)
    b.call("ack", lease=reply["lease"], out=[["result"]])
    assert c.call("in", pattern=["result"], timeout=0)
    assert a.ask("release", lease=reply["lease"])["error"] == "lease_expired"


def test_a_remote_tethered_lease_ends_with_its_client_or_its_host(daemons):
    a, b = daemons.chain("a", "b")
    b.call("out", tuple=["job"])
    a.call("in", pattern=["job"], host="b", lease=600, tethered=True)
    assert a.connect().call("in", pattern=["job"], host="b", lease=600, tethered=True)["deliveries"] == 2
    a.kill()
    lease = b.call("in", pattern=["job"], lease=600)["lease"]
    b.stop()
    assert a.start().ask("ack", lease=lease)["error"] == "unreachable"


def test_a_group_take_gets_exactly_one_tuple_when_several_members_have_one(chain):
    a, b, c = chain
    for host in chain:
        host.call("out", tuple=["one", host.name])
    assert b.call("rd", pattern=["one", ANY], group="lab/far")["host"] == "c"
    first = b.call("in", pattern=["one", ANY], group="lab")
    assert len(a.tuples(pattern=["one", ANY]) + c.tuples(pattern=["one", ANY])) == 1
    second = a.call("in", pattern=["one", ANY], group="lab", timeout=0)
    assert {first["host"], second["host"]} == {"a", "c"}
    assert b.ask("in", pattern=["one", ANY], group="lab", timeout=0)["error"] == "timeout"
    assert b.tuples(pattern=["one", ANY]) == [["one", "b"]]


def test_a_group_take_waits_for_a_host_to_enter_the_group(chain):
    a, b, _ = chain
    b.call("out", tuple=["enter"])
    wire = a.connect()
    waiting = wire.start("in", pattern=["enter"], group="elsewhere")
    b.call("chgrp", group="elsewhere")
    assert wire.finish(waiting)["host"] == "b"
    b.call("chgrp", group="/")


def test_reclaim_takes_back_an_unsent_tuple_and_a_sent_one_only_by_force(daemons):
    a, b = daemons.chain("a", "b")
    a.call("out", tuple=["opens the lane"], host="b", wait=True)
    b.freeze()
    a.call("out", tuple=["sent"], host="b")
    wait_for(
        lambda: a.call("outbox", host=b.id)["tuples"] == [{"tuple": ["sent"], "host": "b", "in_doubt": True}]
    )
    b.kill()
    a.sees()
    a.call("out", tuple=["unsent"], host="b")
    a.kill()
    a.start()
    assert a.call("reclaim", host="b", pattern=[ANY])["tuple"] == ["unsent"]
    refusal = a.ask("reclaim", host="b", pattern=[ANY])
    assert (refusal["error"], refusal["in_doubt"]) == ("busy", True)
    assert a.call("reclaim", host="b", pattern=[ANY], force=True)["tuple"] == ["sent"]
    assert a.ask("reclaim", host="b", pattern=[ANY])["error"] == "not_found"


def test_an_out_whose_wait_times_out_did_not_happen(chain):
    a = chain[0]
    for timeout in (0, 0.02):
        assert (
            a.ask("out", tuple=["late"], host="nobody", wait=True, timeout=timeout, key="k")["error"]
            == "timeout"
        )
    a.call("out", tuple=["expires"], host="nobody", ttl=0.02)
    wait_for(lambda: a.call("outbox", host="nobody")["tuples"] == [])


def test_a_full_receiver_leaves_tuples_in_the_senders_outbox_and_can_still_take(daemons):
    a = daemons.start("a")
    b = daemons.start("b", "--max-tuples", "2", peers=[a])
    for n in range(4):
        a.call("out", tuple=["n", n], host="b")
    wait_for(lambda: "limit of 2 tuples" in str(a.status()["warnings"]))
    a.call("out", tuple=["for the taking"])
    assert b.call("in", pattern=[ANY], host="a")["tuple"] == ["for the taking"]
    assert [b.call("in", pattern=["n", ANY])["tuple"][1] for _ in range(4)] == [0, 1, 2, 3]
    _settled(a)


def test_a_name_that_two_hosts_share_is_ambiguous_and_their_ids_work(daemons):
    a = daemons.start("a")
    twins = [daemons.start("twin", peers=[a]) for _ in range(2)]
    wait_for(lambda: a.status()["peers"] == 2)
    for op, fields in (("out", {"tuple": [1]}), ("in", {"pattern": [1]})):
        refusal = a.ask(op, host="twin", **fields)
        assert (refusal["error"], refusal["ids"]) == ("ambiguous_host", sorted(twin.id for twin in twins))
    a.call("out", tuple=[1], host=twins[1].id, wait=True)
    assert [twin.tuples() for twin in twins] == [[], [[1]]]


def test_a_sender_restored_from_a_backup_is_not_taken_to_repeat_itself(daemons):
    a, b = daemons.chain("a", "b")
    a.stop()
    backup = (a.state_dir / "space.db").read_bytes()
    a.start().call("out", tuple=["first"], host="b", wait=True)
    a.stop()
    (a.state_dir / "space.db").write_bytes(backup)
    a.start().call("out", tuple=["second"], host="b", wait=True)
    assert b.tuples() == [["first"], ["second"]]


def test_the_old_mark_of_a_restored_receiver_does_not_cover_a_new_tuple(daemons):
    a, b = daemons.chain("a", "b")
    for n in range(3):
        a.call("out", tuple=["early", n], host="b", wait=True)
    b.kill()
    backup = shutil.copytree(b.state_dir, daemons.directory / "backup")
    b.start()
    wait_for(lambda: b.stats()["marks"] == 0)
    a.call("out", tuple=["opens the lane"], host="b", wait=True)
    b.freeze()
    a.call("out", tuple=["new"], host="b")
    wait_for(lambda: a.call("outbox")["tuples"][0]["in_doubt"])
    b.kill()
    shutil.rmtree(b.state_dir)
    shutil.copytree(backup, b.state_dir)
    b.start()
    _settled(a)
    assert b.tuples(pattern=["new"]) == [["new"]]
