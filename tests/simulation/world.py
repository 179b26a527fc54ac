"""Whole hosts on virtual time: a real `Node` and mesh for each, on simulated disks and links."""

import math
from random import Random
from types import SimpleNamespace

from peerd.api.host_ops import starting_group
from peerd.api.node import Node
from peerd.mesh.identity.standing import Standing
from tests.simulation.file_disk import FileDisk
from tests.simulation.network import Network
from tests.simulation.rendezvous_checker import History
from tests.simulation.sockets import Client, SlowClient
from tests.simulation.space_checker import POWER_CUT_SECONDS, Outage
from tests.simulation.store import MemoryDisk, MemoryStore


class _Platform:
    """Its member list is never started, so it has no keys. `members` has hosts that do."""

    listen = ()

    def __init__(self, device):
        standing = Standing(device.credential, b"authority", bytes(16), (bytes(16),))
        self.keyring = SimpleNamespace(standing=standing)
        self.carriers = SimpleNamespace(meet_at=lambda labels: None, nearby=list)
        self.keyring.entropy = device.random.randbytes

    def change_key(self, token):
        return False

    def warnings(self):
        return []

    def report(self):
        return {}


class Machine:
    def __init__(self, world, name, fsync="second", **settings):
        self.world = world
        self.name = name
        self.fsync = fsync
        self.disk = MemoryDisk(world.network.timeline)
        self.file_disk = FileDisk()
        self.clients = []
        self._backup = None
        self.full_since = self.frozen_at = self.thawed_at = -math.inf
        self.device = world.network.add(name, self._boot, start=False, **settings)

    def platform(self, device):
        return _Platform(device)

    def _boot(self, device):
        store = self.store = MemoryStore(self.disk, device.clock, device.random, self.fsync)
        device.mesh.set_group(starting_group(store, device.group))
        self.node = Node(
            device.mesh,
            store,
            self.file_disk.mount(device.clock, device.random),
            device.clock,
            device.random,
            device.quotas,
            self.platform(device),
            device.group,
        )

    def start(self):
        if not self.device.running:
            self.device.start()

    def freeze(self):
        if self.device.running and not self.device.frozen:
            self.device.freeze()
            self.frozen_at = self.world.now

    def thaw(self):
        if self.device.frozen:
            self.thawed_at = self.world.now
            self.device.thaw()

    def fill_disk(self, full):
        if full and self.store.writable and not self.disk.full:
            self.full_since = self.world.now
        self.disk.full = full

    def _last_second(self):
        """When the daemon's last second of running began: a frozen one syncs nothing."""
        paused = self.device.frozen or self.thawed_at > self.world.now - POWER_CUT_SECONDS
        return (self.frozen_at if paused else self.world.now) - POWER_CUT_SECONDS

    def back_up(self):
        # Takes are answered before they are written only while the disk is full.
        since = self.world.now if self.store.writable else self.full_since
        self._backup = (since, self.world.now, self.disk.backup())

    def roll_back(self):
        """The daemon dies, and its state directory is put back as it was at `back_up`."""
        self.die()
        since, time, backup = self._backup
        self.disk.restore(backup)
        self.world.outages.append(Outage(self.name, self.world.now, since, backed_up=time))

    def die(self, power_cut=False):
        if not self.device.running:
            return
        world, now, recently = self.world, self.world.now, self._last_second()
        if power_cut:
            self.disk.power_cut(world.random)
            self.file_disk.power_cut(world.random)
            if self.fsync == "second":
                world.outages.append(Outage(self.name, now, recently))
        self.disk.crash()
        world.outages.append(Outage(self.name, now, now if self.store.writable else self.full_since, True))
        self.device.crash(silent=power_cut)
        world.sync_history.crash(self.name)
        for client in self.clients:
            world.unread.update(record for record, _ in client.open.values())
            # The daemon may not have put back yet what it could not hand over.
            if client.noticed is None or client.noticed > recently or not self.store.writable:
                world.unread.update(client.abandoned)
            client.ended()
        self.clients = []


class World:
    def __init__(self, seed, network=None):
        self.random = Random(seed)
        self.network = network or Network(self.random.getrandbits(64))
        self.after = self.network.timeline.after
        self.run = self.network.run
        self.machines = {}
        self.names = []
        self.slow_clients = 0.0  # the share of connections that take and give their bytes in small pieces
        self.space_history, self.sync_history = History(), History()
        self.outages = []
        self.unread = set()  # only ever asked about, never iterated

    @property
    def now(self):
        return self.network.timeline.now

    def add(self, name, **settings):
        self.names.append(name)
        self.machines[name] = Machine(self, name, **settings)
        return self.machines[name]

    def connect(self, name):
        machine = self.machines[name]
        if not machine.device.running:
            return None
        is_slow = self.slow_clients and self.random.random() < self.slow_clients
        machine.clients.append((SlowClient if is_slow else Client)(self, machine))
        return machine.clients[-1]
