"""A few simulated hosts, with clients that expect nothing of their replies but that they can be read."""

import json

from peerd.api.framing import JsonLines
from tests.simulation.world import World


class Screen:
    """A connection that takes all that is written to it."""

    def __init__(self):
        self.data = b""
        self.closed = False

    def write(self, data):
        self.data += data
        return len(data)

    def set_reading(self, reading):
        pass

    def close(self):
        self.closed = True


class Client:
    def __init__(self, machine):
        self._screen = Screen()
        self._clock = machine.device.clock
        self._session = machine.node.connect(JsonLines(), self._screen)
        self._last_id = 0

    def ask(self, op, **fields):
        """Returns the request's id."""
        self._last_id += 1
        line = json.dumps({"id": self._last_id, "op": op, **fields}).encode() + b"\n"
        self._clock.run(lambda: self._session.received(line))
        return self._last_id

    def reply(self, id):
        """Empty while there is none."""
        messages = map(json.loads, self._screen.data.splitlines())
        return next((message for message in messages if message["id"] == id and "ok" in message), {})

    def stop_sending(self):
        self._clock.run(self._session.ended)

    def close(self):
        self._clock.run(lambda: self._session.ended(gone=True))


class Stage:
    """`tap(device)` is called at each start of a host, before its mesh runs."""

    def __init__(self, names, tap=lambda device: None, line=False):
        self.world = World(0)
        self.network = self.world.network
        self.machines = self.world.machines
        devices = [self.world.add(name, fsync="always" if name == "b" else "second").device for name in names]
        for at, device in enumerate(devices):
            device.boot = lambda device, boot=device.boot: (boot(device), tap(device))
            device.direct_links = not line
            for other in devices[max(at - 1, 0) if line else 0 : at]:
                device.peer(other)
        for machine in self.machines.values():
            machine.start()
        self.world.run(30, self.network.connected)

    def client(self, name):
        return Client(self.machines[name])

    def step(self, *_, seconds=0.1):
        """The arguments are the requests that it waits for."""
        self.world.run(seconds)

    def call(self, client, op, **fields):
        id = client.ask(op, **fields)
        self.step()
        return client.reply(id)

    def demand_service(self, linked=True):
        """Every host still answers, and does so again from what it has stored."""
        self.step(seconds=6)
        self._demand_answers()
        for machine in self.machines.values():
            machine.die()
        for machine in self.machines.values():
            machine.start()
        if linked:
            self.network.settle()
        self.step(seconds=0.3)
        self._demand_answers()

    def _demand_answers(self):
        for name, machine in self.machines.items():
            if machine.device.running:
                client = self.client(name)
                for op in ("status", "inspect", "scan", "outbox", "leases", "groups", "channel.list"):
                    client.ask(op)
                client.ask("out", tuple=["still", name], keep="memory")
                # A join within one host works from the numbers that others have left there.
                client.ask("advertise", agent="last-1", gates=["g"], topic="last", hops=0)
                joined = client.ask("participate", agent="last-2", gates=["g"], topic="last", hops=0)
                taken = client.ask("in", pattern=["still", name])
                self.step()
                assert client.reply(taken).get("ok"), client.reply(taken)
                assert client.reply(joined).get("ok"), client.reply(joined)
