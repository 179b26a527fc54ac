"""Three whole hosts on virtual time, for races and faults that must fall at an exact moment."""

from peerd.limits import Quotas
from tests.simulation.world import World


class Scene:
    def __init__(self, seed=0):
        world = self.world = World(seed)
        self.network, self.run = world.network, world.run
        self.network.discovery = True
        self.a, self.b, self.c = (world.add(name, quotas=Quotas()) for name in "abc")
        self.heal()
        for machine in world.machines.values():
            machine.start()
        self.run(3)
        self._own = {}

    def heal(self):
        self.network.arrange(lambda one, other: True)

    def isolate(self, machine):
        self.network.arrange(lambda *pair: machine.device not in pair)

    def client(self, host):
        return self.world.connect(host)

    def reply(self, record):
        self.run(60, lambda: record.reply)
        assert record.reply, record
        return record.reply

    def ask(self, who, op, **fields):
        """`who` is a client, or the name of a host whose usual client it is."""
        if isinstance(who, str):
            if who not in self._own or not self._own[who].alive:
                self._own[who] = self.client(who)
            who = self._own[who]
        return self.reply(who.ask(op, **fields))

    def call(self, who, op, **fields):
        reply = self.ask(who, op, **fields)
        assert reply["ok"], reply
        return reply

    def create(self, type="fifo", at="aa", **fields):
        """The ends of a new channel, made on a and moved to the two hosts in `at`."""
        ends = self.call("a", "channel.create", type=type, **fields)["ends"]
        for end, host in zip(ends, at, strict=True):
            self.call("a", "channel.move", end=end, host=host)
        return ends

    def write(self, who, end, *values):
        for value in values:
            self.call(who, "channel.write", end=end, value=value)

    def take(self, who, end, count):
        return [self.call(who, "channel.take", end=end)["value"] for _ in range(count)]

    def error(self, who, op, **fields):
        return self.ask(who, op, **fields).get("error")

    def held(self, host):
        return self.call(host, "inspect")["channels"]
