import pytest

from peerd import limits
from peerd.errors import PeerdError
from peerd.mesh.identity.credentials import read_credential
from peerd.mesh.identity.tokens import write_token
from peerd.mesh.members.revocation import to_sign, write_body
from tests.support.daemons import ANY


def mesh_of(world, **roles):
    machines = [world.add(name, role=role) for name, role in roles.items()]
    world.settle(*machines)
    return machines


def only(world, *groups):
    """Hosts are in range only within these groups."""
    sets = [{machine.device for machine in group} for group in groups]
    world.network.arrange(lambda a, b: any({a, b} <= each for each in sets))


def expelled(world, machine):
    return sorted(host["name"] or host["id"] for host in world.call(machine, "members")["expelled"])


def test_a_member_is_dropped_everywhere_and_the_token_and_other_links_stay(lan):
    hall, garage, pi, visitor = mesh_of(lan, hall="admin", garage="member", pi="member", visitor="guest")
    following = lan.start(garage, "peers", follow=True)
    assert not lan.call(hall, "expel", host="pi")["token_replaced"]
    lan.run(1)
    assert [lan.sees(it) for it in (hall, garage, visitor, pi)] == [
        ["garage", "visitor"],
        ["hall", "visitor"],
        ["garage", "hall"],
        [],
    ]
    assert [event["name"] for _, event in following.events if event["event"] == "down"] == ["pi"]
    assert (
        hall.standing.secret == lan.secret
        and "was expelled from its mesh by hall" in pi.members.warnings()[0]
    )
    assert lan.call(hall, "expel", host="pi")["expelled"] == [{"name": "pi", "id": pi.id}]
    record, code = lan.invitation(hall)
    assert "reset-identity" in lan.ask(pi, "join", token=code)["message"] and not lan.finish(record)["ok"]


def test_a_new_token_disturbs_no_stream_between_those_that_stay(lan):
    hall, garage, _ = mesh_of(lan, hall="admin", garage="member", laptop="admin")
    following = lan.start(garage, "peers", follow=True)
    assert lan.call(hall, "expel", host="laptop")["admins"] == ["hall"]
    lan.run(10)
    assert [event["name"] for _, event in following.events if event["event"] == "down"] == ["laptop"]
    assert garage.standing.authority == hall.standing.authority and garage.standing.secret is None


def test_a_host_behind_the_expelled_one_hears_through_it(world):
    hall = world.add("hall")
    laptop = world.add("laptop", [hall])
    cabin = world.add("cabin", [laptop])
    world.settle(hall, laptop, cabin)
    world.call(hall, "expel", host="laptop")
    world.run(1)
    assert world.sees(cabin) == [] and cabin.standing.secret == hall.standing.secret != world.secret


@pytest.mark.parametrize("bearer", ["member", "guest", "newcomer"])
def test_an_admin_that_was_away_gets_the_token_from_any_host_after_several_changes(lan, bearer):
    hall, cabin, *_ = mesh_of(
        lan, hall="admin", cabin="admin", laptop="admin", member="member", guest="guest"
    )
    cabin.die()
    lan.call(hall, "expel", host="laptop")
    # The second is signed by an admin of which cabin has never heard.
    newcomer = lan.add("newcomer", secret=hall.standing.secret)
    lan.settle(hall, newcomer, lan.machines["member"], lan.machines["guest"])
    lan.call(newcomer, "expel", host="hall")
    lan.run(2)
    only(lan, [cabin, lan.machines[bearer]])
    cabin.start()
    lan.settle(cabin, lan.machines[bearer], seconds=5)
    assert cabin.standing.secret == newcomer.standing.secret and expelled(lan, cabin) == ["hall", "laptop"]


def test_a_host_that_was_away_with_the_thief_drops_it_before_it_links_with_the_others(world):
    hall = world.add("hall")
    cabin = world.add("cabin", [hall])
    shed = world.add("shed", [cabin])
    laptop = world.add("laptop", [shed])
    world.settle(hall, cabin, shed, laptop)
    only(world, [cabin, shed, laptop])
    world.run(5)
    world.call(hall, "expel", host="laptop")
    world.network.heal()
    assert world.run(10, hall.device.mesh.links)
    assert laptop.device.mesh.links() == []


def test_two_admins_that_expel_each_other_split_the_mesh_for_good(lan):
    a, b, near_a, near_b, pi = mesh_of(lan, a="admin", b="admin", near_a="admin", near_b="admin", pi="member")
    only(lan, [a, near_a, pi], [b, near_b])
    lan.run(5)
    lan.call(a, "expel", host="b")
    lan.call(b, "expel", host="a")
    lan.run(2)
    # It repeats b's word in a revocation of its own, which must not get a expelled either.
    lan.call(near_b, "expel", host="pi")
    lan.network.heal()
    lan.run(60)
    assert [lan.sees(it) for it in (a, near_a, b, near_b)] == [
        ["near_a", "pi"],
        ["a", "pi"],
        ["near_b"],
        ["b"],
    ]
    assert expelled(lan, near_a) == ["b"]
    lan.call(near_b, "join", token=write_token(a.standing.secret))
    lan.settle(a, near_a, near_b)


def test_members_that_find_two_new_tokens_trust_only_the_list_until_an_admin_comes(lan):
    a, b, x, y, one, two = mesh_of(
        lan, a="admin", b="admin", x="admin", y="admin", one="member", two="member"
    )
    only(lan, [a, y, one], [b, x, two])
    lan.run(5)
    lan.call(a, "expel", host="x")
    lan.call(b, "expel", host="y")
    lan.run(2)
    false = [lan.add(f"false_{it.name}", secret=it.standing.secret) for it in (x, y)]
    only(lan, [one, two])
    lan.settle(one, two)
    only(lan, [one, two, *false])
    lan.run(40)
    assert lan.sees(one) == ["two"] and "known to an expelled host" in one.members.warnings()[0]
    only(lan, [one, two, *false, a])
    lan.settle(one, two, a)
    lan.run(5)
    assert one.members.warnings() == [] and a.standing.secret not in (*x.secrets, *y.secrets)


def test_an_expulsion_outlives_the_admin_that_made_it(lan):
    a, b, c, pi = mesh_of(lan, a="admin", b="admin", c="admin", pi="member")
    only(lan, [a, c], [b, pi])
    lan.run(5)
    lan.call(a, "expel", host="pi")
    lan.call(b, "expel", host="a")
    only(lan, [b, c, pi])
    lan.run(40)
    assert lan.sees(b) == ["c"] and expelled(lan, b) == ["a", "pi"]


def test_of_the_hosts_that_the_expeller_had_not_heard_of_only_those_paired_by_a_good_admin_stay(lan):
    hall, desk, laptop = mesh_of(lan, hall="admin", desk="admin", laptop="admin")
    known, good, bad = (lan.add(name, secret=None) for name in ("known", "good", "bad"))
    lan.pair(laptop, known)
    lan.settle(hall, known)
    only(lan, [desk, laptop, good, bad])
    by_token = lan.add("by_token")
    only(lan, [desk, laptop, good, bad, by_token])
    lan.run(5)
    lan.pair(desk, good)
    lan.pair(laptop, bad, "admin")
    assert lan.call(hall, "expel", host="laptop")["paired"] == ["known"]
    lan.network.heal()
    lan.settle(hall, desk, known, good)
    lan.run(20)
    assert lan.sees(hall) == ["desk", "good", "known"]
    assert "left out" in by_token.members.warnings()[0] and lan.ask(bad, "invite")["error"] == "denied"


def test_a_member_can_neither_expel_nor_get_the_token_by_a_forged_certificate(lan):
    hall, _, pi = mesh_of(lan, hall="admin", laptop="admin", pi="member")
    real = pi.standing.credential
    as_admin = hall.crypto.certify(lan.secret, real.key, "admin")
    forged = read_credential(as_admin[:-64] + bytes(64))
    body = write_body(forged, pi.standing.marks, {hall.id: pi.id}, None)
    pi.device.mesh.send(hall.id, "members", ["revocation", pi.crypto.sign(to_sign(body)) + body])
    pi.device.mesh.send(hall.id, "members", ["hello", "0.2.0", forged.certificate, None, None, []])
    # A host that does not exist, and so has no true certificate to put against the false one.
    invented = read_credential(hall.crypto.certify(lan.secret, bytes([9]) * 32, "admin")[:-64] + bytes(64))
    entry = [invented.host, "invented", None, invented.certificate, 0, None]
    pi.device.mesh.send(hall.id, "members", ["listed", real.issuer, [entry]])
    lan.run(2)
    assert lan.roles(hall)["pi"] == "member" and hall.members.stats()["refused_revocations"] == 1
    assert lan.call(hall, "expel", host="laptop")["admins"] == ["hall"]
    assert lan.roles(hall) == {"hall": "admin", "pi": "member"}


def test_a_key_that_nothing_can_be_sealed_to_does_not_stop_an_expulsion(lan):
    hall, laptop = mesh_of(lan, hall="admin", laptop="admin")
    for key in (bytes([1]) + bytes(31), bytes(32)):
        odd = read_credential(laptop.crypto.certify(lan.secret, key, "admin"))
        laptop.device.mesh.send(
            hall.id, "members", ["listed", odd.issuer, [[odd.host, "odd", None, odd.certificate, 0, None]]]
        )
    lan.run(1)
    assert len(lan.call(hall, "members")["members"]) == 4
    assert lan.call(hall, "expel", host="laptop")["admins"] == ["hall"]


def test_an_expulsion_holds_while_it_cannot_be_stored_and_is_stored_later(lan):
    hall, laptop = mesh_of(lan, hall="admin", laptop="admin")
    hall.can_save = False
    reply = lan.ask(hall, "expel", host="laptop")
    assert (reply["error"], reply["in_doubt"]) == ("storage", True)
    lan.add("false")
    lan.run(10)
    assert lan.sees(hall) == [] and lan.ask(hall, "invite")["error"] == "busy"
    hall.can_save = True
    lan.run(10)
    hall.die(power_cut=True)
    hall.start()
    lan.run(10)
    assert lan.sees(hall) == [] and laptop.standing.secret != hall.standing.secret


def test_a_host_whose_cryptography_fails_says_so_and_follows_once_it_works(lan):
    hall, pi, _ = mesh_of(lan, hall="admin", pi="member", laptop="admin")
    works = pi.compute
    pi.compute = lambda job, arguments, done: pi.device.clock.call_soon(lambda: done(PeerdError("broken")))
    lan.call(hall, "expel", host="laptop")
    assert pi.members.warnings() == ["this host cannot follow an expulsion: broken"]
    pi.compute = works
    lan.run(10)
    assert lan.sees(pi) == ["hall"] and pi.members.warnings() == []


def test_a_host_that_is_too_old_is_named_first_and_follows_once_it_is_upgraded(world):
    hall = world.add("hall")
    laptop, old = world.add("laptop", [hall]), world.add("old", [hall], protocol=1)
    world.add("visitor", [hall], role="guest")
    world.settle(hall, laptop, old)
    world.call(hall, "expel", host="visitor")
    refusal = world.ask(hall, "expel", host="laptop")
    assert (refusal["error"], refusal["too_old"], world.sees(hall)) == ("busy", ["old"], ["laptop", "old"])
    world.call(hall, "expel", host="laptop", force=True)
    assert world.sees(hall) in ([], ["old"]) and hall.device.mesh.links() == []
    old.die()
    old.device.protocol = 2
    old.start()
    world.settle(hall, old)


def test_what_waited_for_an_expelled_host_is_named_and_can_be_reclaimed_by_name_or_id(lan):
    hall, pi = mesh_of(lan, hall="admin", pi="member")
    pi.die()
    lan.run(5)
    lan.call(hall, "out", tuple=["by name"], host="pi")
    lan.call(hall, "out", tuple=["by id"], host=pi.id)
    assert lan.call(hall, "status")["warnings"] == []
    lan.call(hall, "expel", host="pi")
    assert "it was expelled; `peerctl reclaim`" in lan.call(hall, "status")["warnings"][0]
    taken = [lan.call(hall, "reclaim", host=host, pattern=[ANY])["tuple"] for host in (pi.id, "pi")]
    assert taken == [["by name"], ["by id"]] and lan.call(hall, "status")["warnings"] == []


def test_the_revocations_that_a_host_keeps_are_bounded(world):
    hall = world.add("hall")
    for index in range(limits.EARLIER_REVOCATIONS + 3):
        for role in ("admin", "guest"):
            other = world.add(f"{role}{index}", [hall], secret=hall.standing.secret, role=role)
            world.run(0.5)
            world.call(hall, "expel", host=other.name)
            other.die()
    assert len(hall.standing.revocations) == limits.EARLIER_REVOCATIONS + 2
    assert len(expelled(world, hall)) == 2 * (limits.EARLIER_REVOCATIONS + 3)


@pytest.mark.parametrize(("host", "error"), [("hall", "bad_request"), ("nobody", "not_found")])
def test_a_host_that_cannot_be_expelled_is_refused(world, host, error):
    assert world.ask(world.add("hall"), "expel", host=host)["error"] == error
