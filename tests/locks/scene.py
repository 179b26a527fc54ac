"""Whole hosts on virtual time, for faults that must fall at an exact moment."""

from peerd.limits import Quotas
from tests.simulation.world import World

ABC = ["a", "b", "c"]


class Scene:
    def __init__(self, names="abc", old=(), seed=0, link_timeout=3):
        world = self.world = World(seed)
        self.network, self.run, self.hosts = world.network, world.run, world.machines
        self.network.discovery = True
        for name in names:
            machine = world.add(name, quotas=Quotas(), protocol=1 if name in old else 2)
            machine.device.link_timeout = link_timeout
            machine.start()
        self.network.settle()

    def partition(self, names):
        self.network.heal()
        self.network.partition([self.hosts[name].device for name in names])
        self.run(6)

    def ask(self, host, among=ABC, name="pump", **fields):
        return self.world.connect(host).ask("lock", name=name, among=among, **fields)

    def lock(self, *arguments, **fields):
        """The request, once it is held or has ended."""
        record = self.ask(*arguments, **fields)
        assert self.run(30, lambda: record.events or record.reply), record
        return record

    def fence(self, record, within=0.5):
        assert self.run(within, lambda: record.events), record
        return record.events[0][1]["fence"]

    def use(self, *arguments, **fields):
        """Takes the lock and releases it. Returns its fence."""
        record = self.lock(*arguments, **fields)
        fence = self.fence(record)
        self.release(record)
        return fence

    def release(self, record):
        record.client.cancel(record)
        self.run(0.05)

    def refusal(self, *arguments, **fields):
        reply = self.lock(*arguments, **fields).reply
        return reply["error"], reply["message"]

    def call(self, host, op, **fields):
        record = self.world.connect(host).ask(op, **fields)
        assert self.run(1, lambda: record.reply)
        return record.reply
