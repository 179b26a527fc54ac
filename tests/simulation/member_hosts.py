"""Simulated hosts with real keys and a member list. They run the daemon's cryptography in this process."""

import ssl
from functools import partial

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from peerd.data import cbor
from peerd.errors import Busy, StorageError, Unreachable
from peerd.mesh.identity import certificates, keys
from peerd.mesh.identity.credentials import ADMIN, read_credential
from peerd.mesh.identity.crypto import Crypto
from peerd.mesh.identity.standing import Standing, finder_of
from peerd.mesh.identity.tokens import read_token
from tests.simulation.rendezvous_checker import require
from tests.simulation.tunnel import Tunnel
from tests.simulation.world import Machine, World

# What a job and a write of the file take.
JOB_SECONDS, SAVE_SECONDS = 0.01, 0.02


class _FirstBytes:
    def __init__(self, carrier, on_exchange=None):
        self._carrier, self._on_exchange = carrier, on_exchange

    def received(self, data):
        self._on_exchange(self._carrier, data)

    def closed(self):
        pass


class PlainCarrier(Tunnel):
    """One end of a connection with no TLS."""

    def __init__(self, node, target, world):
        super().__init__(node, target, None)
        self.remote, self._world = target.name, world
        self.reader = _FirstBytes(self)

    def start(self, reader):
        self.reader = reader

    def write(self, data):
        if self.open:
            super().write(self._world.overhear(self.node.name, self.remote, data))


class KeyedMachine(Machine):
    """Also its node's `Platform`, `Keyring` and `Carriers`. `standing` is its identity.pem."""

    listen = ()

    def __init__(self, world, name, secret=None, role=ADMIN, **settings):
        key = Ed25519PrivateKey.from_private_bytes(world.random.randbytes(32))
        form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        self.key_pem = key.private_bytes(*form)
        self.entropy = world.random.randbytes
        self.crypto = Crypto(self.key_pem, self.entropy)
        self.keyring = self.carriers = self
        self.on_exchange = None
        self.can_save = True
        self.secrets = {}  # every token that it has ever had
        secret = secret or self.entropy(16)
        standing = self._standing_for(secret)
        if role != ADMIN:
            credential = read_credential(self.crypto.certify(secret, standing.credential.key, role))
            standing = Standing(credential, standing.authority, None, standing.finders)
        super().__init__(world, name, id=standing.credential.host, **settings)
        self.id = self.device.id
        self._keep(standing)

    def _standing_for(self, secret):
        _, own, authority = keys._PEM_BLOCK.findall(certificates.make(secret, self.key_pem).decode())
        own, authority = map(ssl.PEM_cert_to_DER_cert, (own, authority))
        return Standing(read_credential(own), authority, secret, (finder_of(secret),))

    def _keep(self, standing):
        self.standing = standing
        self.device.credential, self.device.key = standing.credential, standing.credential.issuer
        if standing.secret:
            self.secrets[standing.secret] = None

    def _boot(self, device):
        super()._boot(device)
        self.members = self.node.members
        if device.protocol >= 2:
            self.members.start()

    @property
    def revocations(self):
        return self.members._revocations

    # Platform

    def platform(self, device):
        return self

    def warnings(self):
        return []

    def report(self):
        return {}

    def change_key(self, token):
        secret = self.entropy(16) if token is None else read_token(token)
        if secret == self.standing.secret:
            return False
        self._keep(self._standing_for(secret))
        return True

    # Keyring

    def compute(self, job, arguments, done):
        def run():
            result = self.crypto.run(job, cbor.decode_trusted(cbor.encode(arguments)))
            done(cbor.decode_trusted(cbor.encode(result)))

        self.device.clock.call_later(JOB_SECONDS, run)

    def save(self, old, new, done):
        def run():
            if self.standing != old or not self.can_save:
                return done(Busy("moved") if self.can_save else StorageError("the disk is full"))
            self._keep(new)
            return done(None)

        self.device.clock.call_later(SAVE_SECONDS, run)

    # Carriers

    def connect(self, address, done):
        device, network = self.device, self.world.network

        def arrive():
            target = network.addresses.get(address)
            if not (target and target.running and target.protocol >= 2 and network.in_range(device, target)):
                return done(Unreachable("no answer"))
            near, far = PlainCarrier(device, target, self.world), PlainCarrier(target, device, self.world)
            near.other, far.other = far, near
            far.reader = _FirstBytes(far, self.world.machines[target.name].on_exchange)
            return done(near)

        device.clock.call_later(2 * network.latency(), arrive)

    def nearby(self):
        device, network = self.device, self.world.network
        heard = [it for it in network.nodes.values() if it is not device and network.in_range(device, it)]
        return [*device.peers, *(it.address for it in heard if network.discovery)]

    def key_changed(self):
        self.device.mesh.reset()

    def _nothing(self, *_):
        pass

    meet_at = reached = recognised = finders_changed = _nothing


class KeyedWorld(World):
    def __init__(self, seed, network=None):
        super().__init__(seed, network)
        self.secret = self.random.randbytes(16)
        self.overheard = bytearray()  # all that crossed without TLS

    def overhear(self, sender, receiver, data):
        """Returns what is sent in its place."""
        self.overheard += data
        return data

    def add(self, name, peers=(), *, secret=..., role=ADMIN, **settings):
        """A running host. It is in the world's mesh, or with `secret=None` in one of its own."""
        self.names.append(name)
        secret = self.secret if secret is ... else secret
        machine = self.machines[name] = KeyedMachine(self, name, secret, role, **settings)
        for peer in peers:
            machine.device.peer(peer.device)
        machine.start()
        return machine

    def start(self, machine, op, /, **fields):
        return self.connect(machine.name).ask(op, **fields)

    def finish(self, record, seconds=90):
        require(self.run(seconds, lambda: record.reply), "a request got no answer", record)
        return record.reply

    def ask(self, machine, op, /, **fields):
        return self.finish(self.start(machine, op, **fields))

    def call(self, machine, op, /, **fields):
        reply = self.ask(machine, op, **fields)
        require(reply["ok"], "a request failed with no fault", op, reply)
        return reply

    def invitation(self, inviter, **fields):
        """The `pair` request, and its code."""
        record = self.start(inviter, "pair", **fields)
        self.run(1, lambda: record.events or record.reply)
        return record, record.events[0][1]["code"] if record.events else None

    def pair(self, inviter, joiner, role="member"):
        record, code = self.invitation(inviter, role=role)
        self.call(joiner, "join", token=code)
        return self.finish(record)

    def sees(self, machine):
        mesh = machine.device.mesh
        return sorted(host.name for host in (*mesh.hosts.values(), *mesh.guests.values()))

    def roles(self, machine):
        return {host["name"]: host["role"] for host in self.call(machine, "members")["members"]}

    def settle(self, *machines, seconds=60):
        """Runs until they all reach each other, but for guests, and have said who they are."""
        is_whole = partial(self.are_linked, machines)
        deadline = self.now + seconds
        while not is_whole():
            seen = {machine.name: self.sees(machine) for machine in machines}
            require(self.now < deadline, "the hosts that stay do not all reach each other", seen)
            self.run(0.25)
        self.run(1)

    def are_linked(self, machines):
        meshes = [machine.device.mesh for machine in machines]
        return all(
            one is other or (one.is_guest and other.is_guest) or other.me.id in {**one.hosts, **one.guests}
            for one in meshes
            for other in meshes
        )
