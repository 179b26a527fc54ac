"""Real daemons in network namespaces, as a world for the simulator's workload and checkers."""

import contextlib
import selectors
import socket
import time
from random import Random

from peerd.timers import Timers
from tests.simulation.clients import RecordingClient
from tests.simulation.rendezvous_checker import History
from tests.simulation.space_checker import Outage


class Client(RecordingClient):
    def __init__(self, world, daemon):
        super().__init__(world, daemon.name)
        self.abandoned = []
        self.closed_at = None
        self._unsent = bytearray()
        self._sock = socket.socket(socket.AF_UNIX)
        try:
            self._sock.connect(str(daemon.socket))
        except OSError:
            self._sock.close()
            raise
        self._sock.setblocking(False)
        world.selector.register(self._sock, selectors.EVENT_READ, self)

    def transmit(self, data):
        self._unsent += data
        self.write()

    def write(self):
        with contextlib.suppress(OSError):
            del self._unsent[: self._sock.send(self._unsent)]
        events = selectors.EVENT_READ | (selectors.EVENT_WRITE if self._unsent else 0)
        self.world.selector.modify(self._sock, events, self)

    def read(self):
        """False once there is no more for now."""
        try:
            data = self._sock.recv(1 << 20)
        except BlockingIOError:
            return False
        except OSError:
            data = b""
        if data:
            self.heard(data)
            return True
        self.world.selector.unregister(self._sock)
        self._sock.close()
        self.abandoned, self.closed_at = [record for record, _ in self.open.values()], self.world.now
        self.ended()
        return False

    def close(self):
        """Reads all that was written first, so that a tuple missing afterwards is the daemon's fault."""
        if self.alive:
            self._sock.shutdown(socket.SHUT_RD)
            while self.read():
                pass


class World:
    def __init__(self, seed, daemons):
        self.random = Random(seed)
        self.daemons = {daemon.name: daemon for daemon in daemons}
        self.names = list(self.daemons)
        self.selector = selectors.DefaultSelector()
        self.space_history, self.sync_history = History(), History()
        self.outages = []
        self.unread = set()
        self._clients = {name: [] for name in self.names}
        self._timers = Timers()
        self._start = time.monotonic()

    @property
    def now(self):
        return time.monotonic() - self._start

    def after(self, seconds, action):
        return self._timers.add(self.now + seconds, action)

    def run(self, seconds, until=None):
        end = self.now + seconds
        while self.now < end and not (until and until()):
            wake = min(end, self._timers.next_deadline() or end)
            for key, events in self.selector.select(max(wake - self.now, 0)):
                if events & selectors.EVENT_WRITE and key.data.alive:
                    key.data.write()
                if events & selectors.EVENT_READ and key.data.alive:
                    key.data.read()
            now = self.now
            while action := self._timers.pop_due(now):
                action()

    def connect(self, name):
        try:
            self._clients[name].append(Client(self, self.daemons[name]))
        except OSError:
            return None
        return self._clients[name][-1]

    def kill(self, name):
        """`kill -9`, of a daemon that has been running for a second or more."""
        self.daemons[name].kill()
        self.outages.append(Outage(name, self.now, self.now))
        clients, self._clients[name] = self._clients[name], []
        for client in clients:
            client.close()
            if client.closed_at > self.now - 1:
                self.unread.update(client.abandoned)
        self.sync_history.crash(name)
