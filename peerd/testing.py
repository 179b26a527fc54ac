"""A small mesh of real daemons on loopback, for the tests of programs that use peerd.

    pytest_plugins = ["peerd.testing"]

    def test_it(peerd_mesh):
        peerd_mesh["a"].connect().out("hello", host="b")

Without pytest, use `with peerd.testing.Mesh("a", "b") as mesh`.

PYTEST_DONT_REWRITE spares a warning to a file that both imports this module and names it as a plugin.
"""

from __future__ import annotations

import importlib.util
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Self

from peerd.client.blocking import Client, connect
from peerd.client.processes import Guarded
from peerd.data.names import read_name
from peerd.errors import NoDaemon

__all__ = ["Host", "Mesh"]

# For a daemon to start or stop, and for the others to notice, on a busy build machine.
TESTING_PATIENCE_SECONDS = 60.0


def _wait(condition: Callable[[], bool], what: str) -> None:
    deadline = time.monotonic() + TESTING_PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.01)


class Host:
    """One daemon of a `Mesh`. `socket` is for `peerd.connect_async`, `PEERD_SOCKET` or `--socket`."""

    def __init__(self, mesh: Mesh, name: str, flags: tuple[str, ...], directory: Path) -> None:
        self.name = name
        self.socket = directory / "sock"
        self._mesh = mesh
        self._flags = flags
        self._directory = directory
        self._daemon: Guarded | None = None
        self._address = ""
        self._clients: list[Client] = []
        directory.mkdir()
        (directory / "log").touch()

    @property
    def log(self) -> str:
        """What the daemon has logged, over all its starts."""
        return (self._directory / "log").read_text(errors="replace")

    def connect(self, *, reconnect: bool = False) -> Client:
        """A new client, which is closed with the mesh if not before."""
        self._clients.append(client := connect(self.socket, reconnect=reconnect))
        return client

    def start(self) -> None:
        """Starts the host again with what it had stored, and waits until all hosts see each other."""
        if self._daemon is not None:
            return
        # The user's own settings, and a service manager's, are not meant for this daemon.
        foreign = ("PEERD_", "NOTIFY_SOCKET", "WATCHDOG_", "LISTEN_")
        env = {key: value for key, value in os.environ.items() if not key.startswith(foreign)}
        with open(self._directory / "log", "ab") as log:
            self._daemon = Guarded(self._command(), env=env, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        try:
            _wait(self._answers, f"host {self.name} to start")
        except BaseException:
            self._end()
            raise
        self._mesh._settle()

    def stop(self) -> None:
        """Stops the daemon cleanly, and waits until the others have noticed."""
        if self._daemon is not None:
            self._daemon.signal(signal.SIGTERM)
            self._daemon.process.wait(TESTING_PATIENCE_SECONDS)
        self.kill()

    def kill(self) -> None:
        """Ends the daemon as a crash would, and waits until the others have noticed."""
        self._end()
        self._mesh._settle()

    def restart(self) -> None:
        """Stops and starts the host. Its clients are lost, unless they `reconnect`."""
        self.stop()
        self.start()

    def _command(self) -> list[str]:
        return [
            *(sys.executable, "-m", "peerd.daemon", f"--name={self.name}", f"--config={os.devnull}"),
            f"--state-dir={self._directory / 'state'}",
            f"--socket={self.socket}",
            *([f"--key-file={self._mesh._key_file}"] if self._mesh._key_file.exists() else []),
            *(f"--peer={host._address}" for host in self._mesh._running()),
            *("--listen=127.0.0.1:0", "--no-discovery", *self._flags),
        ]

    def _answers(self) -> bool:
        if self._daemon is None or self._daemon.process.poll() is not None:
            raise RuntimeError(f"host {self.name} did not start:\n{self.log}")
        try:
            with connect(self.socket) as client:
                self._address = client.status().listen[0]
                if not self._mesh._key_file.exists():
                    self._mesh._key_file.write_text(client.invite())
        except NoDaemon:
            return False
        return True

    def _sees(self, names: set[str]) -> bool:
        with connect(self.socket) as client:
            return {peer.name for peer in client.peers()} == names - {self.name}

    def _end(self) -> None:
        if self._daemon is not None:
            self._daemon.close()
            self._daemon = None


class Mesh:
    """Starts a host for each name, all linked to each other. `mesh[name]` is a host; a loop gives all."""

    def __init__(self, *names: str) -> None:
        # Not under pytest's directory: the path of a socket must be short.
        self._directory = Path(tempfile.mkdtemp(prefix="peerd-"))
        self._key_file = self._directory / "token"
        self._hosts: dict[str, Host] = {}
        try:
            for name in names:
                self.add(name)
        except BaseException:
            self.close()
            raise

    def add(self, name: str, *flags: str) -> Host:
        """Starts one more host. `flags` are the daemon's, as in `add("c", "--group", "lab")`."""
        if read_name(name, "a host's name") in self._hosts:
            raise ValueError(f"the mesh already has a host {name!r}; give each its own name")
        host = self._hosts[name] = Host(self, name, flags, self._directory / os.urandom(4).hex())
        try:
            host.start()
        except BaseException:
            self._hosts.pop(name)._end()
            raise
        return host

    def __getitem__(self, name: str) -> Host:
        return self._hosts[name]

    def __iter__(self) -> Iterator[Host]:
        return iter(list(self._hosts.values()))

    def close(self) -> None:
        """Ends every host and its clients, and removes their files."""
        for host in self:
            host._end()
            for client in host._clients:
                client.close()
        shutil.rmtree(self._directory, ignore_errors=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _running(self) -> list[Host]:
        return [host for host in self if host._daemon is not None]

    def _settle(self) -> None:
        running = self._running()
        names = {host.name for host in running}
        _wait(lambda: all(host._sees(names) for host in running), "the running hosts to see just each other")


if importlib.util.find_spec("pytest") is not None:
    import pytest

    @pytest.fixture
    def peerd_mesh() -> Iterator[Mesh]:
        """A fresh mesh of the hosts a and b."""
        with Mesh("a", "b") as mesh:
            yield mesh
