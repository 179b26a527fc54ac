"""Real daemons for tests, and a raw connection that speaks the socket protocol.

    with Daemons() as daemons:      # or the `daemons` fixture
        a, b, c = daemons.chain("a", "b", "c")
        a.call("out", tuple=["hello"], host="c")

Daemons listen on loopback with discovery off, unless they are started inside a network namespace.
"""

import itertools
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cbor2

from peerd.mesh.identity import certificates, keys
from peerd.mesh.identity.tokens import read_token, write_token

PATIENCE_SECONDS = 30
TOKEN = write_token(b"a mesh for tests")
ANY = {"$any": True}


def wait_for(condition, seconds=PATIENCE_SECONDS, what=None):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    pause = 0.002
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what or condition}"
        time.sleep(pause)
        pause = min(pause * 1.5, 0.05)
    return value


class Wire:
    """One connection. Replies and events are plain dicts, as the daemon sent them."""

    def __init__(self, path, framing="json"):
        self.sock = socket.socket(socket.AF_UNIX)
        self.sock.settimeout(PATIENCE_SECONDS)
        try:
            self.sock.connect(str(path))
        except OSError:
            self.sock.close()
            raise
        self.framing = framing
        self._file = self.sock.makefile("rb")
        self._ids = itertools.count(1)
        self._unread = []

    def encode(self, message):
        if self.framing == "json":
            return json.dumps(message).encode() + b"\n"
        body = cbor2.dumps(message)
        return len(body).to_bytes(4) + body

    def send(self, op, **fields):
        """Sends a request and returns its id."""
        id = next(self._ids)
        self.sock.sendall(self.encode({"id": id, "op": op, **fields}))
        return id

    def read(self):
        """The next message from the socket, or None at its end."""
        if self.framing == "json":
            line = self._file.readline()
            return json.loads(line) if line else None
        head = self._file.read(4)
        return cbor2.loads(self._file.read(int.from_bytes(head))) if head else None

    def next(self, id):
        """The next message of one request: an event, or its final reply."""
        for position, message in enumerate(self._unread):
            if message["id"] == id:
                return self._unread.pop(position)
        while (message := self.read()) is not None and message["id"] != id:
            self._unread.append(message)
        if message is None:
            raise ConnectionError("the daemon closed the connection")
        return message

    def finish(self, id):
        """The final reply of a request, with its events (if any) under "events"."""
        events = []
        while "ok" not in (message := self.next(id)):
            events.append(message)
        return {**message, "events": events} if events else message

    def ask(self, op, **fields):
        """The final reply, whether it is a success or not."""
        return self.finish(self.send(op, **fields))

    def call(self, op, **fields):
        """The final reply, which must be a success."""
        reply = self.ask(op, **fields)
        assert reply["ok"], reply
        return reply

    def start(self, op, **fields):
        """Sends a request, and returns its id once the daemon has started it."""
        id = self.send(op, **fields)
        self.call("cancel", request="nothing")
        return id

    def close(self):
        self._file.close()
        self.sock.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


class Daemon:
    def __init__(self, directory, name, arguments, prefix, env):
        self.name = name
        self.directory = directory
        self.state_dir = directory / "state"
        self.socket = directory / "sock"
        self.arguments = arguments
        self.prefix = prefix
        self.env = env
        self.token = None
        self.process = None
        self._wires = []

    def give_keys(self):
        """Makes its first keys here. It would start a second Python for that, which doubles its start."""
        if self.token is not None and not self.state_dir.exists():
            pem = certificates.make(read_token(self.token), b"")
            self.state_dir.mkdir(mode=0o700)
            (self.state_dir / "identity.pem").touch(mode=0o600)
            (self.state_dir / "identity.pem").write_bytes(keys._seal(f"token {self.token}\n".encode() + pem))
        return self

    def launch(self):
        """Starts the process without waiting for it."""
        own = ["--name", self.name, "--state-dir", self.state_dir, "--socket", self.socket]
        command = [*self.prefix, sys.executable, "-m", "peerd.daemon", *own, *self.arguments]
        env = {key: value for key, value in os.environ.items() if not key.startswith("PEERD_")}
        env |= {"XDG_CONFIG_HOME": str(self.directory), **self.env}
        with open(self.directory / "log", "ab") as log:
            self.process = subprocess.Popen(
                list(map(str, command)), env=env, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        return self

    def ready(self):
        def answers():
            assert self.process.poll() is None, f"{self.name} exited:\n{self.log}"
            try:
                return self.status()
            except OSError:
                return None

        status = wait_for(answers, what=f"{self.name} to start")
        self.id, self.address = status["host_id"], status["listen"][0]
        return self

    def start(self):
        """Starts it again, with the same state and, if that is free, the same port."""
        return self.launch().ready()

    def stop(self):
        self.process.terminate()
        assert self.process.wait(PATIENCE_SECONDS) == 0, self.log

    def kill(self):
        self.process.kill()
        self.process.wait()

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)
        os.waitpid(self.process.pid, os.WUNTRACED)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    @property
    def log(self):
        return (self.directory / "log").read_text(errors="replace")

    def connect(self, framing="json"):
        """A connection that is closed with the daemon, if not before."""
        self._wires.append(Wire(self.socket, framing))
        return self._wires[-1]

    def ask(self, op, **fields):
        with Wire(self.socket) as wire:
            return wire.ask(op, **fields)

    def call(self, op, **fields):
        with Wire(self.socket) as wire:
            return wire.call(op, **fields)

    def status(self):
        return self.call("status")

    def stats(self):
        """The space's counts: waiters, leases, lookups and so on."""
        return self.call("inspect")["space"]

    def tuples(self, **fields):
        return [event["tuple"] for event in self.call("scan", **fields).get("events", [])]

    def peers(self):
        return {peer["name"]: peer for peer in self.call("peers")["peers"]}

    def sees(self, *names, seconds=PATIENCE_SECONDS):
        """Waits until exactly these hosts are reachable."""
        wait_for(lambda: set(self.peers()) == set(names), seconds, f"{self.name} to see {names}")

    def close(self):
        for wire in self._wires:
            wire.close()
        if self.process is not None:
            self.kill()


class Daemons:
    """Starts daemons of one mesh. Closing ends them, and fails if any logged an internal error."""

    def __init__(self):
        # Not pytest's directory: a socket's path must be short.
        self.directory = Path(tempfile.mkdtemp(prefix="peerd-"))
        self.all = []

    def make(self, name="a", *arguments, peers=(), token=TOKEN, namespace=None, prefix=(), env=None):
        """A daemon that is not started yet. `token=None` gives it a mesh of its own.

        In a `namespace` (its name), it listens and discovers as it would for a user.
        """
        directory = self.directory / str(len(self.all))
        directory.mkdir()
        if namespace is None:
            arguments = ["--listen", "127.0.0.1:0", "--no-discovery", *arguments]
        else:
            arguments, prefix = list(arguments), ["ip", "netns", "exec", namespace, *prefix]
        if token is not None:
            (directory / "token").write_text(token)
            arguments += ["--key-file", directory / "token"]
        for peer in peers:
            arguments += ["--peer", getattr(peer, "address", peer)]
        self.all.append(Daemon(directory, name, arguments, list(prefix), env or {}))
        self.all[-1].token = token
        return self.all[-1]

    def start(self, name="a", *arguments, **options):
        """A running daemon. It takes what `make` does."""
        daemon = self.make(name, *arguments, **options)
        # A prefix may run it as another user, or on another disk.
        if not options.get("prefix"):
            daemon.give_keys()
        return daemon.start()

    def chain(self, *names, groups=None):
        """Each linked to the one before, and all aware of each other. `groups` is by name."""
        started = []
        for name in names:
            group = ["--group", groups[name]] if name in (groups or {}) else []
            started.append(self.start(name, *group, peers=started[-1:]))
        for daemon in started:
            daemon.sees(*(name for name in names if name != daemon.name))
        return started

    def close(self):
        for daemon in self.all:
            daemon.close()
        logs = [daemon.log for daemon in self.all if daemon.process is not None]
        shutil.rmtree(self.directory, ignore_errors=True)
        for log in logs:
            assert "Traceback" not in log, log

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()
