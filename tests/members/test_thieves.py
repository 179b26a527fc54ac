"""Expulsions against a thief whose daemon works against them, and against bad luck."""

import ssl

import pytest

from peerd import limits
from peerd.mesh.identity.credentials import read_credential
from peerd.mesh.identity.tokens import write_token
from peerd.mesh.members import messages
from peerd.mesh.protocol import frames
from tests.members.test_expelling import expelled, mesh_of, only


def replace_token(world, admin, times):
    for _ in range(times):
        lost = world.add(f"lost{len(world.names)}", [admin], secret=admin.standing.secret)
        world.run(0.5)
        world.call(admin, "expel", host=lost.name)
        lost.die()


def test_naming_those_that_stay_shuts_out_ids_that_the_thief_made_at_the_last_moment(lan):
    hall, cabin, pi, laptop = mesh_of(lan, hall="admin", cabin="admin", pi="member", laptop="admin")
    cabin.die()
    false = [lan.add("false_admin"), lan.add("false_member", role="member")]
    lan.settle(hall, *false)
    assert lan.ask(hall, "expel", host="laptop", stay=["laptop"])["error"] == "bad_request"
    assert lan.ask(hall, "expel", host="laptop", stay=["cabn"])["error"] == "not_found"
    reply = lan.call(hall, "expel", host="laptop", stay=["hall", "cabin", pi.id])
    assert sorted(it["name"] for it in reply["expelled"]) == ["false_admin", "false_member", "laptop"]
    cabin.start()
    lan.run(20)
    assert lan.sees(hall) == ["cabin", "pi"] and cabin.standing.secret == hall.standing.secret
    assert not any(hall.standing.secret in it.secrets for it in (laptop, *false))


def test_naming_those_that_stay_replaces_a_token_that_a_member_was_told(lan):
    hall, _ = mesh_of(lan, hall="admin", pi="member")
    lan.call(hall, "expel", host="pi")
    assert lan.call(hall, "expel", host="pi", stay=[])["token_replaced"]
    lan.add("false")
    lan.run(10)
    assert lan.sees(hall) == []


def test_the_token_is_replaced_if_any_admin_knew_that_the_expelled_host_had_it(lan):
    hall, desk, pi = mesh_of(lan, hall="admin", desk="admin", pi="member")
    only(lan, [desk, pi])
    lan.run(5)
    lan.pair(desk, pi, "admin")
    assert not lan.call(hall, "expel", host="pi")["token_replaced"]
    only(lan, [hall, desk])
    # It stops between hearing of the expulsion and acting on it.
    assert lan.run(40, lambda: desk.standing.revocations)
    lan.run(0.1)
    desk.die()
    desk.start()
    lan.run(20)
    assert hall.standing.secret == desk.standing.secret != pi.standing.secret


def test_a_host_of_the_first_release_cannot_keep_the_token_by_passing_for_a_member(world):
    hall = world.add("hall")
    relay = world.add("relay", [hall], protocol=1, direct_links=False)
    laptop = world.add("laptop", [relay], protocol=1, direct_links=False)
    world.settle(hall, relay, laptop)
    laptop.die()
    lowered = read_credential(laptop.crypto.certify(world.secret, laptop.standing.credential.key, "member"))
    laptop._keep(laptop.standing._replace(credential=lowered))
    laptop.device.protocol = 2
    laptop.start()
    world.settle(hall, laptop)
    assert world.call(hall, "expel", host="laptop", force=True)["token_replaced"]


def test_a_revocation_from_another_mesh_counts_for_nothing_though_its_signer_is_an_admin_here(lan):
    hall, desk, laptop = mesh_of(lan, hall="admin", desk="admin", laptop="admin")
    lan.call(hall, "expel", host="laptop")
    [old] = hall.standing.revocations
    # The laptop turns up again, and its owner begins afresh.
    lan.call(hall, "rekey")
    for machine in (desk, laptop):
        lan.call(machine, "join", token=write_token(hall.standing.secret))
    visitor = lan.add("visitor", secret=hall.standing.secret, role="guest")
    lan.settle(hall, desk, laptop, visitor)
    replace_token(lan, hall, 1)
    visitor.device.mesh.send(desk.id, "members", messages.REVOCATION(old))
    lan.run(10)
    assert "laptop" not in expelled(lan, desk) and "laptop" in lan.sees(hall)


@pytest.mark.parametrize("is_signer_known", [True, False])
def test_a_host_that_missed_more_tokens_than_are_kept_follows_an_admin_that_it_knew(world, is_signer_known):
    hall = world.add("hall")
    cabin = world.add("cabin", [hall])
    world.settle(hall, cabin)
    cabin.die()
    signer = hall if is_signer_known else world.add("desk", [hall])
    world.run(2)
    replace_token(world, signer, limits.EARLIER_REVOCATIONS + 2)
    cabin.start()
    world.run(10)
    if not is_signer_known:
        assert "cannot check" in cabin.members.warnings()[0]
        replace_token(world, hall, 1)
    world.settle(hall, cabin)
    assert cabin.standing.secret == hall.standing.secret and cabin.members.warnings() == []


def test_an_old_revocation_does_not_take_a_newcomer_back_to_a_replaced_token(world):
    hall = world.add("hall")
    replace_token(world, hall, 2)
    # It offers none, so the newcomer knows only the present token.
    hall.revocations.held, (first, _) = {}, hall.standing.revocations
    newcomer = world.add("newcomer", [hall], secret=hall.standing.secret)
    world.settle(hall, newcomer)
    hall.device.mesh.send(newcomer.id, "members", messages.REVOCATION(first))
    world.run(2)
    assert newcomer.members.stats()["refused_revocations"] == 1 and newcomer.members.warnings() == []


def test_a_crash_before_an_expulsion_is_stored_leaves_the_list_whole_so_that_it_can_be_made_again(lan):
    hall, cabin, laptop = mesh_of(lan, hall="admin", cabin="admin", laptop="admin")
    for machine in (cabin, laptop):
        machine.die()
    hall.can_save = False
    assert lan.ask(hall, "expel", host="laptop")["in_doubt"]
    hall.die()
    hall.can_save = True
    hall.start()
    assert lan.call(hall, "expel", host="laptop")["admins"] == ["cabin", "hall"]
    lan.run(1)
    hall.die()
    hall.start()
    assert list(lan.roles(hall)) == ["hall", "cabin"] and expelled(lan, hall) == ["laptop"]


def test_a_thief_that_keeps_offering_revocations_cannot_keep_a_host_from_the_true_one(lan):
    hall, cabin, pi = mesh_of(lan, hall="admin", cabin="member", pi="member")
    only(lan, [cabin, pi])
    lan.run(5)
    lan.call(hall, "expel", host="pi")
    [link] = pi.device.mesh._links.values()
    link.write(frames.write_timeout(3600))
    hello = messages.HELLO("0.2.0", pi.standing.credential.certificate, None, None, [bytes(16)])

    def has_heard():
        pi.device.mesh.send(cabin.id, "members", hello)
        lan.run(0.2)
        return pi.id in cabin.revocations.membership.expelled

    has_heard()
    only(lan, [cabin, pi], [cabin, hall])
    assert any(has_heard() for _ in range(50))


def test_a_guest_that_claims_to_be_too_old_does_not_hold_up_an_expulsion(lan):
    hall, _, visitor = mesh_of(lan, hall="admin", laptop="admin", visitor="guest")
    hello = messages.HELLO("0.1.0", visitor.standing.credential.certificate, None, None, [])
    visitor.device.mesh.send(hall.id, "members", hello)
    lan.run(1)
    assert lan.call(hall, "expel", host="laptop")["too_old"] == []


def test_no_host_stores_an_authority_that_tls_could_not_load_at_its_next_start(lan):
    hall, pi, _ = mesh_of(lan, hall="admin", pi="member", laptop="admin")
    new_token = hall.crypto.new_token

    def spoiled(hosts):
        authority, grants = new_token(hosts)
        return [authority.replace(b"peerd mesh", b"\xffeerd mesh", 1), grants]

    hall.crypto.new_token = spoiled
    lan.call(hall, "expel", host="laptop")
    lan.run(2)
    ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=pi.standing.authority)
    assert "left out" in pi.members.warnings()[0]
