"""Real `Network`s on loopback, each under a stand-in for the mesh that records what it is told."""

import asyncio
import functools
import inspect
import operator
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest

from peerd.mesh.driver import Network
from peerd.mesh.identity.keys import Identity
from peerd.mesh.identity.tokens import write_token

OUR_TOKEN = write_token(b"the mesh of ours")
OTHER_TOKEN = write_token(b"some other mesh!")


async def until(condition, seconds=20):
    async with asyncio.timeout(seconds):
        while not (result := condition()):
            await asyncio.sleep(0.005)
    return result


class End:
    """One end of a tunnel."""

    def __init__(self, tunnel):
        self.tunnel = tunnel
        self.data = bytearray()
        self.drains = 0
        self.closes = 0

    def received(self, data):
        assert type(data) is bytes
        self.data += data

    def drained(self):
        self.drains += 1

    def closed(self):
        self.closes += 1


class Recorder:
    def __init__(self):
        self.ends = []
        self.failures = []
        self.greeting = b""
        self.clock = SimpleNamespace(handle=operator.call)

    def attach(self, tunnel):
        self.ends.append(End(tunnel))
        tunnel.write(self.greeting)
        return self.ends[-1]

    def dial_failed(self, address, reason):
        self.failures.append((address, reason))

    def _ignore(self, *_):
        pass

    start = stop = reset = set_addresses = network_changed = _ignore


@functools.cache
def _identity_file(name, token):
    with tempfile.TemporaryDirectory(suffix=name) as directory:
        return Identity(Path(directory), token).path.read_bytes()


class Node(Recorder):
    def __init__(self, state_dir, token, listen):
        super().__init__()
        state_dir.mkdir(exist_ok=True)
        (state_dir / "identity.pem").write_bytes(_identity_file(state_dir.name, token))
        self.identity = Identity(state_dir)
        self.network = Network(
            self.identity, state_dir, listen=listen, peers=[], discovery=False, interfaces=[]
        )

    @property
    def address(self):
        return self.network.listen[0]

    @property
    def endpoint(self):
        host, _, port = self.address.rpartition(":")
        return host.strip("[]"), int(port)

    async def link(self, other, address=None):
        """Dials, and returns both ends of the new tunnel."""
        mine, theirs, failed = len(self.ends), len(other.ends), len(self.failures)
        self.network.dial(address or other.address)
        await until(lambda: self.failures[failed:] or (self.ends[mine:] and other.ends[theirs:]))
        assert self.failures[failed:] == []
        return self.ends[-1], other.ends[-1]

    async def fail_to_dial(self, address):
        """Dials, and returns the reason for the failure."""
        failed = len(self.failures)
        self.network.dial(address)
        [(failed_address, reason)] = await until(lambda: self.failures[failed:])
        assert failed_address == address
        return reason


def on_both_loops(test):
    """Runs an async test on asyncio and on uvloop. Its first argument starts a node: `await start("a")`."""

    async def main(directory, arguments):
        nodes, errors = [], []
        asyncio.get_running_loop().set_exception_handler(lambda _, context: errors.append(context))

        async def start(name, token=OUR_TOKEN, listen="127.0.0.1:0"):
            nodes.append(node := Node(directory / name, token, listen))
            await node.network.start(node)
            return node

        try:
            await test(start, **arguments)
        finally:
            for node in nodes:
                await node.network.close()
        assert errors == [], errors

    def run(loop, tmp_path, **arguments):
        with asyncio.Runner(loop_factory=pytest.importorskip(loop).new_event_loop) as runner:
            runner.run(main(tmp_path, arguments))

    names = ["loop", "tmp_path", *list(inspect.signature(test).parameters)[1:]]
    run.__name__ = test.__name__
    run.__signature__ = inspect.Signature(
        [inspect.Parameter(n, inspect.Parameter.KEYWORD_ONLY) for n in names]
    )
    return pytest.mark.parametrize("loop", ["asyncio", "uvloop"])(run)
