"""A message from another host that outgrows the room is given up halfway, and nothing is lost."""

import math

import pytest

from peerd import limits
from peerd.budget import Account
from peerd.limits import MIB
from peerd.space.hosts import Hosts
from tests.space.test_races import ANY
from tests.space.test_slow_links import Chain

pytestmark = pytest.mark.slow

# 30 kB on the wire, and 3.7 MiB in memory.
HEAVY = ["heavy", [[]] * 30_000]
PATTERN = ["heavy", ANY]


@pytest.fixture(params=[1, 2], ids=["protocol 1", "protocol 2"])
def chain(request, monkeypatch):
    """Host b has room for a quarter of the heavy tuple, and must never hold half of it."""
    chain = Chain(rate=math.inf, protocol=request.param)
    chain.call("a", "out", tuple=HEAVY)
    monkeypatch.setattr(limits, "FRAME_DECODED_BYTES", MIB // 2)
    # On protocol 2 the tuple then crosses as an upload.
    monkeypatch.setattr(Hosts, "soon_bytes", lambda hosts, host: MIB)
    budget, charge, used = chain.b.node.budget, Account.charge, [0]
    budget.links.reserve, budget.quotas.bytes = 0, MIB

    def noted(account, size):
        charge(account, size)
        if account is budget.links and budget.quotas.bytes == MIB:
            used.append(account.used)

    monkeypatch.setattr(Account, "charge", noted)
    yield chain
    assert MIB // 2 < max(used) < 1.8 * MIB


@pytest.mark.parametrize("ask", [{"op": "rd"}, {"op": "in"}, {"op": "in", "lease": 3}])
def test_a_match_that_has_no_room_gives_full_and_stays_at_its_home(chain, ask):
    reply = chain.ask("b", pattern=PATTERN, host="a", **ask)
    assert reply["error"] == "full" and "on b" in reply["message"]
    assert chain.call("a", "in", pattern=PATTERN)["tuple"] == HEAVY
    assert chain.ask("b", "rd", pattern=PATTERN, host="a", timeout=1)["error"] == "timeout"


def test_a_lookup_ends_with_full(chain):
    assert chain.ask("b", "find", group="/", pattern=PATTERN, lifetime=600)["error"] == "full"


@pytest.mark.parametrize("chain", [1], indirect=True)
def test_a_tuple_waits_in_the_outbox_with_those_behind_it_until_there_is_room(chain, caplog):
    chain.call("a", "out", tuple=HEAVY, host="b")
    chain.call("a", "out", tuple=["heavy", "behind"], host="b")
    chain.run(3)
    assert chain.call("b", "status")["tuples"] == 0
    assert "raise --max-bytes" in chain.warnings("a")
    chain.b.node.budget.quotas.bytes = 64 * MIB
    assert [chain.call("b", "in", pattern=PATTERN)["tuple"] for _ in range(2)] == [HEAVY, ["heavy", "behind"]]
    assert "reset" not in caplog.text


@pytest.mark.parametrize("chain", [2], indirect=True)
def test_a_shared_tuple_whose_room_goes_while_it_crosses_comes_once_there_is_room(chain, caplog):
    budget = chain.b.node.budget
    budget.quotas.bytes = 64 * MIB
    chain.start("a", "set", group="/", tuple=HEAVY)
    assert chain.run(3, lambda: budget.links.used > 30_000)
    budget.quotas.bytes = MIB
    chain.run(3)
    assert chain.call("b", "status")["shared"] == 0
    budget.quotas.bytes = 64 * MIB
    assert chain.call("b", "rd", pattern=PATTERN)["tuple"] == HEAVY
    assert "reset" not in caplog.text


@pytest.mark.parametrize("chain", [2], indirect=True)
def test_a_shared_tuple_that_fits_only_in_place_of_its_old_value_resets_nothing(chain, caplog):
    budget = chain.b.node.budget
    budget.quotas.bytes = 64 * MIB
    chain.call("a", "set", group="/", tuple=["heavy", bytes(4 * MIB)])
    chain.call("b", "rd", pattern=PATTERN)
    budget.quotas.bytes = MIB
    chain.call("a", "set", group="/", tuple=HEAVY)
    chain.run(5)
    assert "reset" not in caplog.text
    budget.quotas.bytes = 64 * MIB
    chain.run(2)
    assert chain.call("b", "rd", pattern=PATTERN)["tuple"] == HEAVY


def test_an_ack_is_refused_and_its_lease_goes_on(chain):
    chain.call("b", "out", tuple=["job"])
    lease = chain.call("a", "in", pattern=["job"], host="b", lease=600)["lease"]
    assert chain.ask("a", "ack", lease=lease, out=[HEAVY])["error"] == "full"
    chain.call("a", "ack", lease=lease)


@pytest.mark.parametrize("chain", [2], indirect=True)
@pytest.mark.parametrize(
    "ask",
    [{"op": "rd", "host": "b"}, {"op": "drop", "host": "b"}, {"op": "find", "group": "/", "lifetime": 60}],
)
def test_a_pattern_is_given_up_too_though_it_is_decoded_by_its_check(chain, ask, caplog):
    assert chain.ask("a", pattern=["other", {"$literal": HEAVY}], **ask)["error"] == "full"
    assert "reset" not in caplog.text


@pytest.mark.parametrize("chain", [2], indirect=True)
def test_any_other_message_resets_the_stream(chain, caplog):
    source, _ = chain.call("b", "channel.create", type="fifo")["ends"]
    assert chain.ask("a", "channel.write", end=source, value=HEAVY)["error"] == "unreachable"
    assert "raise --max-bytes" in caplog.text


@pytest.mark.parametrize("chain", [2], indirect=True)
@pytest.mark.parametrize("roles", [("advertise", "participate"), ("participate", "advertise")])
def test_a_join_waits_for_room_and_resets_nothing(chain, roles, caplog):
    giving = chain.start("a", roles[0], agent="p", gates=["g"], fields=[HEAVY])
    taking = chain.start("b", roles[1], agent="q", gates=["g"], fields=[ANY])
    chain.run(10)
    assert taking.reply is None and chain.b.node.budget.refusals == 1
    chain.b.node.budget.quotas.bytes = 64 * MIB
    assert chain.finish(taking)["values"] == [HEAVY] and chain.finish(giving)["ok"]
    assert "reset" not in caplog.text


@pytest.mark.parametrize("chain", [2], indirect=True)
@pytest.mark.parametrize("older", "ab", ids=["pair", "propose"])
def test_a_coordinator_with_no_room_for_the_join_of_others_lets_it_wait(chain, older, caplog):
    """The group with the older epoch decides, and the other proposes."""

    def join(host, agent, other):
        advert = chain.start(host, "advertise", agent=agent, gates=["h"])
        chain.call("a", "participate", agent=other, gates=["h"])
        chain.finish(advert)

    join("b", "coordinator", "q")
    for number in range(2):
        join(older, "p" if older == "a" else "coordinator", f"other{number}")
    giving = chain.start("a", "advertise", agent="p", gates=["g"], fields=[HEAVY], hops=0)
    taking = chain.start("a", "participate", agent="q", gates=["g"], fields=[ANY], hops=0)
    chain.run(3)
    assert taking.reply is None
    chain.b.node.budget.quotas.bytes = 64 * MIB
    assert chain.finish(taking)["values"] == [HEAVY] and chain.finish(giving)["ok"]
    assert "reset" not in caplog.text


@pytest.mark.parametrize("chain", [2], indirect=True)
def test_an_offer_that_its_coordinator_has_no_room_for_gets_full_and_the_group_stays(chain):
    chain.start("b", "advertise", agent="p", gates=["g"])
    chain.call("a", "participate", agent="q", gates=["g"])
    assert chain.ask("a", "sync", agent="q", offers=[{"gate": "g", "fields": [HEAVY]}])["error"] == "full"
    assert len(chain.call("a", "groups")["groups"]) == 1


@pytest.mark.parametrize("chain", [2], indirect=True)
def test_a_kept_result_waits_for_room_at_its_asker_and_is_copied_once(chain, caplog):
    chain.call("b", "find", group="/", pattern=["kept", ANY], copy=True, lifetime=600)
    chain.run(1)
    chain.network.arrange(lambda *pair: False)
    assert chain.run(60, lambda: not chain.a.node.mesh.hosts and not chain.b.node.mesh.hosts)
    for value in (1, HEAVY, 2):
        chain.call("a", "out", tuple=["kept", value])
    chain.run(1)
    chain.call("a", "drop", pattern=["kept", ANY])
    chain.network.arrange(lambda *pair: True)
    assert chain.run(60, lambda: chain.b.node.budget.refusals == 2)
    assert "reset" not in caplog.text and "held up" in chain.warnings("b")
    chain.b.node.budget.quotas.bytes = 64 * MIB
    assert [chain.call("b", "in", pattern=["kept", ANY])["tuple"][1] for _ in range(3)] == [1, HEAVY, 2]
    chain.run(10)
    assert chain.tags("b") == [] and "held up" not in chain.warnings("b")
