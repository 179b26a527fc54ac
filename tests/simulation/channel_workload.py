"""Random users of channels, and what is demanded of the channels once the faults are over."""

from collections import Counter

from tests.simulation import channel_checker
from tests.simulation.rendezvous_checker import require
from tests.simulation.workload import PATIENCE_SECONDS, Actor

TYPES = ["fifo"] * 6 + ["sync", "sync", "lossy", "sync_drain", "sync_spout", "async_drain"]


class User(Actor):
    """Works on one end: it writes or takes, and now and then connects, disconnects or moves the end."""

    def __init__(self, load, host, pause, end):
        self.end = end
        super().__init__(load, host, pause)

    def act(self):
        random, roll = self.random, self.random.random()
        timeout = random.choice([0, 0.002, 0.02, 0.3, 0.3, 1.5])
        if roll < 0.12:
            self.ask("channel.move", end=self.end, host=self.other(), timeout=timeout)
        elif roll < 0.17:
            self.ask("channel.connect", end=self.end, timeout=timeout)
        elif roll < 0.3:
            self.ask("channel.disconnect", end=self.end)
        else:
            for _ in range(random.choice([0, 0, 2])):
                self.client.ask(**self._use(), timeout=timeout)
            self.ask(**self._use(), timeout=timeout)

    def _use(self):
        if ".source" in self.end:
            value = self.load.large_value() or next(self.load.serials)
            return {"op": "channel.write", "end": self.end, "value": value}
        return {"op": "channel.take", "end": self.end}


class ChannelLoad:
    def __init__(self, load):
        self.load = load
        self.world = load.world
        self.channel = None
        self.users = []

    def populate(self, pause, type=None):
        random, names = self.world.random, self.world.names
        fields = {"type": type or random.choice(TYPES), "name": random.choice([None, "c"])}
        if fields["type"] == "fifo":
            fields["capacity"] = random.choice([None, None, 1, 3])
        self.channel = self.load.call(random.choice(names), "channel.create", **fields)
        for end in self.channel.reply["ends"]:
            for _ in range(random.choice([1, 2])):
                self.users.append(User(self.load, random.choice(names), pause, end))
        self.load.actors += self.users

    def finish(self, faultless):
        """The ends are freed, a FIFO gives up all that it has, and any host can destroy the channel."""
        if self.channel is None:
            return Counter()
        load, world = self.load, self.world
        load.calm_down()
        for user in self.users:
            if user.client is not None:
                user.client.close()
        ends, host = self.channel.reply["ends"], world.random.choice(world.names)
        for end in ends:
            load.call(host, "channel.connect", end=end)
        if self.channel.request["type"] == "fifo":
            self._drain(host, *ends)
        counts = channel_checker.check(
            self.channel, world.space_history, world.outages, world.unread, faultless
        )
        load.call(world.random.choice(world.names), "channel.destroy", end=world.random.choice(ends))
        return counts

    def _drain(self, host, source, sink):
        """A last value comes out after all the others."""
        world, last = self.world, next(self.load.serials)
        self.load.call(host, "channel.disconnect", end=source)
        writer = world.connect(host)
        written = writer.ask("channel.write", end=source, value=last)
        while self.load.call(host, "channel.take", end=sink).reply["value"] != last:
            pass
        world.run(PATIENCE_SECONDS, lambda: written.reply)
        require(written.reply and written.reply["ok"], "a write failed with no fault", written)
        writer.close()
