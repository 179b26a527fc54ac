"""The member list's parsers: certificates and revocations, messages on streams, and plain exchanges.

For the last two, a scene is played and one message is changed on its way out. An input is a byte that picks
the message, a byte for the way of changing it, and then its new bytes or the choices that change it.
"""

import contextlib
import functools

import cbor2

from peerd.data import cbor
from peerd.errors import PeerdError
from peerd.mesh.identity.credentials import read_credential
from peerd.mesh.members import codes, messages
from peerd.mesh.members.membership import Membership
from peerd.mesh.members.revocation import SIGNATURE_BYTES, read_revocation, to_sign
from tests.fuzz.mutation import Choices, mutated
from tests.simulation.member_hosts import KeyedWorld

LITERAL, CHANGE, INSIDE = range(3)


@functools.cache
def _expelled_twice():
    world = KeyedWorld(0)
    hall = world.add("hall")
    others = [world.add(role, [hall], role=role) for role in ("admin", "member", "guest")]
    world.settle(hall, *others)
    for host in ("admin", "guest"):
        world.call(hall, "expel", host=host)
    return hall


def revocation_corpus():
    standing = _expelled_twice().standing
    return [*standing.revocations, standing.credential.certificate, b"0123-4567-89o1"]


def revocation(data):
    hall = _expelled_twice()
    with contextlib.suppress(PeerdError):
        codes.read_code(data.decode(errors="surrogateescape"))
    with contextlib.suppress(PeerdError):
        shown = read_credential(data)
        is_true = hall.crypto.certified(hall.standing.authority, [data]) == [True]
        assert not is_true or shown.key == hall.standing.credential.key or shown.role != "admin"
        hall.crypto.run("new_token", [[(shown.key, shown.role)]])
    with contextlib.suppress(PeerdError):
        read = read_revocation(data)
        before = hall.revocations.membership
        after = Membership([*before.revocations, read])
        assert after.expelled.keys() >= before.expelled.keys() and after.expelled.keys().isdisjoint(
            after.kept
        )
        assert Membership(after.revocations).expelled.keys() == after.expelled.keys()
        before.is_rival(read)
        for credential, sealed in read.grants.values():
            hall.crypto.run("unseal", [read.authority, credential.certificate, sealed, credential.role])


class _Liar:
    def __init__(self, data=None):
        self.world, self.seen, self._data = KeyedWorld(0), [], data

    @classmethod
    @functools.cache
    def recording(cls):
        liar = cls()
        liar.play()
        return liar.seen

    @classmethod
    def corpus(cls):
        last = {message[0]: (when, message) for when, message in enumerate(cls.recording())}
        return [
            example
            for when, message in last.values()
            for example in (bytes([when, LITERAL]) + cbor2.dumps(message), bytes([when, INSIDE, *range(8)]))
        ]

    @classmethod
    def fuzz(cls, data):
        liar = cls(data + bytes(2 - min(len(data), 2)))
        liar.play()
        liar._data, world = None, liar.world
        world.run(3)
        # Every host still answers, and does so again from what it has stored.
        for machine in world.machines.values():
            for _ in range(2):
                machine.start()
                for op in ("members", "status", "inspect"):
                    world.call(machine, op)
                machine.die()

    def encoded(self, machine, message):
        """What is sent in its place."""
        data, when = self._data, len(self.seen)
        self.seen.append(message)
        if data is None or when != data[0] % len(self.recording()):
            return cbor2.dumps(message)
        if data[1] % 3 == LITERAL:
            return data[2:]
        random = Choices(data[2:])
        if data[1] % 3 == INSIDE and message[0] == "revocation":
            # An admin may sign anything.
            body = cbor2.dumps(mutated(cbor2.loads(message[1][SIGNATURE_BYTES:]), random, self.recording()))
            return cbor2.dumps([message[0], machine.crypto.sign(to_sign(body)) + body])
        fields = mutated(message[1:], random, self.recording())
        return cbor2.dumps([message[0], *(fields if type(fields) is list else [fields])])


class Streams(_Liar):
    def _add(self, name, *peers, **options):
        machine = self.world.add(name, peers, **options)
        mesh, send = machine.device.mesh, machine.device.mesh.send

        def lie(host, service, message, *rest):
            if service == messages.MESSAGES.service:
                try:
                    message = cbor.decode(self.encoded(machine, cbor2.loads(cbor2.dumps(message))))
                    cbor2.dumps(message)
                except (PeerdError, cbor2.CBOREncodeError):
                    return
            if type(message) is list:
                send(host, service, message, *rest)

        mesh.send = lie
        self.world.run(0.4)
        return machine

    def play(self):
        hall = self._add("hall")
        self._add("laptop", hall).die()
        pi = self._add("pi", hall, role="member")
        self.world.ask(hall, "expel", host="laptop")
        self._add("visitor", pi, secret=hall.standing.secret, role="guest")


class Plain(_Liar):
    """What is encrypted is changed before that, since an inviter or a joiner may lie too."""

    def _add(self, name, *peers, **options):
        machine = self.world.add(name, peers, **options)
        encrypt = machine.crypto.encrypt
        machine.crypto.encrypt = lambda key, label, data: encrypt(
            key, label, self._inside(machine, label, data)
        )
        return machine

    def _inside(self, machine, label, data):
        changed = self.encoded(machine, [label.decode(), *cbor2.loads(data)])
        with contextlib.suppress(PeerdError, TypeError, LookupError, cbor2.CBOREncodeError):
            return cbor2.dumps(cbor.decode(changed)[1:])
        return changed

    def _change(self, sender, receiver, data):
        if len(data) == 1:
            return data
        body = self.encoded(self.world.machines[sender], cbor2.loads(data[4:]))
        return len(body).to_bytes(4) + body

    def play(self):
        world = self.world
        hall = self._add("hall")
        away, laptop = self._add("away", hall, role="member"), self._add("laptop", hall)
        world.run(0.4)
        for machine in (away, laptop):
            machine.die()
        world.call(hall, "expel", host="laptop")
        world.overhear = self._change
        away.start()
        world.run(0.5)
        joiner = self._add("joiner", secret=None)
        _, code = world.invitation(hall, role="admin")
        joiner.device.peers.append(hall.device.address)
        world.ask(joiner, "join", token=code)
