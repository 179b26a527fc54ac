import re

import pytest

from peerd import limits
from peerd.data import cbor
from peerd.mesh.members import codes, messages
from peerd.mesh.transports import EXCHANGE_MARK


def wrong(code):
    return code[:-1] + str((int(code[-1]) + 1) % 10)


def frame(message):
    body = cbor.encode(message)
    return len(body).to_bytes(4) + body


class Stranger:
    """A connection to a host's port that sends what it likes."""

    def __init__(self, world, source, target, *sent):
        self.data, self.is_closed = b"", False
        source.connect(target.device.address, lambda carrier: setattr(self, "carrier", carrier))
        world.run(0.1)
        self.carrier.start(self)
        self.carrier.write(EXCHANGE_MARK + b"".join(sent))
        world.run(0.1)

    def received(self, data):
        self.data += data

    def closed(self):
        self.is_closed = True


@pytest.mark.parametrize("typed", ["0123-4567-8901", " 0123 4567 8901\n", "o123456789Ol", "“0123–4567–8901”"])
def test_a_code_survives_being_read_aloud(typed):
    assert codes.read_code(typed) == "0123-4567-8901"


def test_a_member_joins_with_one_code_once_and_never_has_the_token(lan):
    hall, garage, late = lan.add("hall"), lan.add("garage", secret=None), lan.add("late", secret=None)
    other, _ = lan.invitation(hall, role="admin")
    record, code = lan.invitation(hall)
    assert re.fullmatch(r"\d{4}-\d{4}-\d{4}", code)
    assert lan.call(garage, "join", token=code)["name"] == "hall"
    assert lan.finish(record) | {"id": 0} == {
        "id": 0,
        "ok": True,
        "name": "garage",
        "host_id": garage.id,
        "role": "member",
    }
    lan.settle(hall, garage)
    assert lan.roles(garage) == lan.roles(hall) == {"hall": "admin", "garage": "member"}
    assert garage.standing.secret is None and lan.secret not in lan.overheard
    assert codes.read_code(code)[5:9].encode() not in lan.overheard and b"garage" not in lan.overheard
    for op, fields in (("invite", {}), ("pair", {}), ("expel", {"host": "hall"})):
        assert lan.ask(garage, op, **fields)["error"] == "denied"
    assert lan.ask(late, "join", token=code)["error"] == "not_found"
    assert other.reply is None


def test_a_wrong_code_is_the_only_guess_and_moves_nobody(world):
    hall = world.add("hall")
    garage = world.add("garage", [hall], secret=None)
    before = garage.standing
    record, code = world.invitation(hall)
    assert world.ask(garage, "join", token=wrong(code))["error"] == "denied"
    assert "a wrong code was tried from garage" in world.finish(record)["message"]
    assert world.ask(garage, "join", token=code)["error"] == "not_found"
    assert garage.standing == before and world.roles(hall) == {"hall": "admin"}


def test_a_false_inviter_gets_one_guess_and_not_one_for_each_of_its_addresses(lan):
    garage, guesses = lan.add("garage", secret=None), []
    for name in ("one", "two"):
        false = lan.add(name)
        false.entropy = lambda size: (123456789012).to_bytes(size)
        false.crypto.answer = lambda *given, real=false.crypto.answer: guesses.append(1) or real(*given)
        lan.invitation(false)
    before = garage.standing
    assert lan.ask(garage, "join", token="1234-0000-0000")["error"] == "denied"
    lan.run(15)
    assert guesses == [1] and garage.standing == before


def test_one_in_the_middle_cannot_put_its_own_key_in_place_of_the_joiners(world):
    hall = world.add("hall")
    garage, middle = world.add("garage", [hall], secret=None), world.add("middle", secret=None)
    answer = hall.members._inviter.answer
    hall.members._inviter.answer = lambda exchange, label, _: answer(
        exchange, label, middle.standing.credential.key
    )
    record, code = world.invitation(hall)
    assert world.ask(garage, "join", token=code)["error"] == world.finish(record)["error"] == "denied"


@pytest.mark.parametrize("ending", ["expiry", "timeout", "cancel", "rekey"])
def test_a_code_ends_with_its_request(world, ending):
    hall = world.add("hall")
    garage, client = world.add("garage", [hall], secret=None), world.connect("hall")
    record = client.ask("pair", timeout=5 if ending == "timeout" else 86400)
    world.run(4)
    assert record.reply is None
    if ending == "cancel":
        client.cancel(record)
    elif ending == "rekey":
        client.ask("rekey")
    error = world.finish(record, limits.PAIRING_CODE_SECONDS)["error"]
    assert error == {"cancel": "cancelled", "rekey": "busy"}.get(ending, "timeout")
    assert world.ask(garage, "join", token=record.events[0][1]["code"])["error"] == "not_found"


def test_strangers_cost_no_cryptography_and_cannot_keep_a_joiner_out(world):
    hall = world.add("hall")
    garage, outsider = world.add("garage", [hall], secret=None), world.add("outsider", secret=None)
    record, code = world.invitation(hall)
    compute, hall.compute = hall.compute, None
    key = outsider.standing.credential.key
    for sent in (
        bytes(4),
        b"\xff" * 3000,
        frame(messages.GUESS(bytes(33))),
        frame(messages.PAIR("none", key)),
    ):
        stranger = Stranger(world, outsider, hall, sent)
        assert stranger.is_closed and stranger.data == b""
    asker = Stranger(world, outsider, hall, frame(messages.NEWS(bytes(16))))
    asker.carrier.write(frame(messages.HAVE(["0" * 16], [])))
    world.run(0.1)
    assert asker.is_closed and b"have" not in asker.data
    idle = [Stranger(world, outsider, hall, frame(messages.PAIR(code[:4], key))) for _ in range(20)]
    assert sum(not each.is_closed for each in idle) <= limits.EXCHANGE_CONNECTIONS
    hall.compute = compute
    world.call(garage, "join", token=code)
    assert world.finish(record)["ok"]
    world.run(limits.EXCHANGE_SECONDS + 1)
    assert hall.members.stats()["exchanges"] == 0


def test_a_guest_is_raised_by_pairing_again_but_a_role_is_never_lowered(world):
    hall = world.add("hall")
    visitor = world.add("visitor", [hall], role="guest")
    assert world.ask(visitor, "set", tuple=["a", 1])["error"] == "denied"
    world.pair(hall, visitor, "member")
    world.settle(hall, visitor)
    world.call(visitor, "out", tuple=["a"], host="hall", wait=True)
    record, code = world.invitation(hall, role="guest")
    assert world.ask(visitor, "join", token=code)["error"] == world.finish(record)["error"] == "denied"


def test_a_joiner_that_cannot_store_its_keys_stays_where_it_was(world):
    hall = world.add("hall")
    garage = world.add("garage", [hall], secret=None)
    before, garage.can_save = garage.standing, False
    record, code = world.invitation(hall)
    assert world.ask(garage, "join", token=code)["error"] == "storage"
    assert world.finish(record)["in_doubt"] and garage.standing == before


@pytest.mark.parametrize("typed", ["0123-4567-890", "0123 4567 89012"])
def test_a_code_with_a_digit_too_few_or_too_many_is_not_taken_for_a_token(world, typed):
    reply = world.ask(world.add("garage"), "join", token=typed)
    assert reply["error"] == "bad_request" and "a code has 12 digits" in reply["message"]
