"""Clients of a simulated host, and their connections to it."""

from peerd.api.framing import CborFrames
from tests.simulation.clients import RecordingClient


class Client(RecordingClient):
    """What the daemon writes, the client has read. So a tuple that goes missing is the daemon's fault."""

    def __init__(self, world, machine):
        super().__init__(world, machine.name)
        self._clock = machine.device.clock
        self._session = machine.node.connect(CborFrames(), _Socket(self))
        self.abandoned = []
        self.noticed = None  # when the daemon learnt that the client had gone

    def ask(self, op, then=None, **fields):
        record = super().ask(op, then, **fields)
        record.client = self
        return record

    def transmit(self, data):
        self._clock.run(lambda: self._receive(data))

    def _receive(self, data):
        self._clock.read(len(data))
        self._session.received(data)

    def accept(self, data):
        """How much of the daemon's write the connection takes."""
        if not self.alive:
            return 0
        self.heard(bytes(data))
        return len(data)

    def set_reading(self, reading):
        pass

    def close(self):
        if self.alive:
            self.abandoned = [record for record, _ in self.open.values()]
            self.ended()
            self._clock.call_later(self.world.random.choice([0, 0.002]), self._notice)

    def _notice(self):
        self.noticed = self.world.now
        self._session.ended(gone=True)


class SlowClient(Client):
    """Its requests arrive in pieces, and only while the daemon reads. It takes replies a little at a time."""

    def __init__(self, world, machine):
        super().__init__(world, machine)
        self._pause = world.random.choice([0.0005, 0.005, 0.03])
        self._unsent = bytearray()
        self._reading = True
        self._sending = self._blocked = False

    def _piece(self, size):
        """Half of all transfers are whole. The others are cut anywhere, even before their last byte."""
        random = self.world.random
        return size if random.random() < 0.5 else random.choice([size - 1, random.randrange(size)])

    def transmit(self, data):
        self._unsent += data
        self._send_later(0)

    def set_reading(self, reading):
        self._reading = reading
        self._send_later(0)

    def _send_later(self, seconds):
        if self._unsent and self._reading and not self._sending:
            self._sending = True
            self._clock.call_later(seconds, self._send)

    def _send(self):
        self._sending = False
        if self._unsent and self._reading:
            size = self._piece(len(self._unsent)) or 1
            data, self._unsent = bytes(self._unsent[:size]), self._unsent[size:]
            self._receive(data)
            self._send_later(self._pause)

    def accept(self, data):
        size = 0 if self._blocked or not data else self._piece(len(data))
        if size < len(data) and not self._blocked:
            self._blocked = True
            self._clock.call_later(self._pause, self._writable)
        return super().accept(data[:size])

    def _writable(self):
        self._blocked = False
        if self.alive:
            self._session.writable()

    def _notice(self):
        """The program died in the middle of what it had not yet sent."""
        self._unsent.clear()
        super()._notice()


class _Socket:
    """The session's `Connection`."""

    def __init__(self, client):
        self.write = client.accept
        self.set_reading = client.set_reading
        self.close = client.ended
