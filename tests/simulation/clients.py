"""A client that records what it asks and hears. The simulator and the chaos run each supply its bytes."""

import cbor2

from tests.simulation.rendezvous_checker import require

SYNC_OPS = ("advertise", "participate", "sync", "disc", "leave", "notices")


class RecordingClient:
    """`then` gets each final reply in a later turn, or None if the connection ended first."""

    def __init__(self, world, host):
        self.world = world
        self.host = host
        self.alive = True
        self.open = {}
        self._ids = 0
        self._buffer = b""

    def ask(self, op, then=None, **fields):
        self._ids += 1
        request = {"id": self._ids, "op": op, **fields}
        history = self.world.sync_history if op in SYNC_OPS else self.world.space_history
        record = history.request(self.host, request, self.world.now)
        self.open[self._ids] = (record, then)
        if self.alive:
            body = cbor2.dumps(request)
            self.transmit(len(body).to_bytes(4) + body)
        else:
            self.ended()
        return record

    def cancel(self, record):
        if self.alive and record.reply is None:
            self.ask("cancel", request=record.request["id"])

    def heard(self, data):
        data = self._buffer + data
        start = 0
        while (end := start + 4 + int.from_bytes(data[start : start + 4])) <= len(data):
            message = cbor2.loads(data[start + 4 : end])
            start = end
            require(message["id"] in self.open, "a message for no open request", message)
            record, then = self.open[message["id"]]
            record.receive(message, self.world.now)
            if "ok" in message:
                del self.open[message["id"]]
                self._tell(then, message)
        self._buffer = data[start:]

    def ended(self):
        self.alive = False
        calls, self.open = self.open, {}
        for _, then in calls.values():
            self._tell(then, None)

    def _tell(self, then, reply):
        if then is not None:
            self.world.after(0, lambda: then(reply))
