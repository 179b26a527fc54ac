"""The systems that peerd is compared with, each on loopback and set up as its own docs advise."""

from __future__ import annotations

import asyncio
import contextlib
import getpass
import json
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import cbor2
import nats
import redis
import uvloop
import zenoh

from benchmarks.harness import TEXT, Crew, free_port, rate, server


@contextlib.contextmanager
def redis_server() -> Iterator[int]:
    if not redis.utils.HIREDIS_AVAILABLE:
        raise SystemExit("redis-py would be slower than it can be: pip install hiredis")
    port = free_port()
    with tempfile.TemporaryDirectory() as folder:
        options = ["--appendonly", "yes", "--appendfsync", "everysec", "--save", "", "--dir", folder]
        with server(port, "redis-server", "--bind", "127.0.0.1", "--port", port, *options):
            yield port


@contextlib.contextmanager
def mosquitto_saving_each_change() -> Iterator[tuple[int, int]]:
    """Its port and process id. By default it saves each half hour, which is not the same promise."""
    port = free_port()
    with tempfile.TemporaryDirectory() as folder:
        settings = Path(folder) / "mosquitto.conf"
        lines = [f"listener {port} 127.0.0.1", "allow_anonymous true", f"user {getpass.getuser()}"]
        lines += [f"pid_file {folder}/pid", "persistence true", f"persistence_location {folder}/"]
        settings.write_text("\n".join([*lines, "autosave_on_changes true", "autosave_interval 1", ""]))
        with server(port, "mosquitto", "-c", settings):
            yield port, int((Path(folder) / "pid").read_text())


def redis_client(port: int) -> Any:
    # Without a pool to go through, one thread's commands are a little faster.
    return redis.Redis("127.0.0.1", port, single_connection_client=True)


@contextlib.contextmanager
def jetstream_queue() -> Iterator[Callable[[], float]]:
    """A work-queue stream on disk, and a pull consumer. Acknowledgements are sent but not waited for."""
    port = free_port()
    with (
        tempfile.TemporaryDirectory() as folder,
        server(port, "nats-server", "-a", "127.0.0.1", "-p", port, "-js", "-sd", folder),
        asyncio.Runner(loop_factory=uvloop.new_event_loop) as runner,
    ):
        connection = runner.run(nats.connect(f"nats://127.0.0.1:{port}"))
        stream = connection.jetstream()
        runner.run(stream.add_stream(name="jobs", subjects=["jobs"], retention="workqueue", storage="file"))
        consumer = runner.run(stream.pull_subscribe("jobs", "worker"))

        async def fifty() -> None:
            for number in range(50):
                await stream.publish("jobs", cbor2.dumps(["job", number, TEXT]))
                [message] = await consumer.fetch(1)
                cbor2.loads(message.data)
                await message.ack()

        yield rate(lambda: runner.run(fifty()), 100)
        runner.run(connection.close())


_RINDA_SERVER = """
require "rinda/tuplespace"
DRb.start_service("druby://127.0.0.1:#{ARGV[0]}", Rinda::TupleSpace.new)
DRb.thread.join
"""
_RINDA_CLIENT = """
require "rinda/rinda"
DRb.start_service("druby://127.0.0.1:0")
space = Rinda::TupleSpaceProxy.new(DRbObject.new_with_uri("druby://127.0.0.1:#{ARGV[0]}"))
now = -> { Process.clock_gettime(Process::CLOCK_MONOTONIC) }
start, count = now.call, 0
while now.call - start < 0.4
  space.write(["job", count, "x" * 32])
  space.take(["job", Integer, String])
  count += 1
end
puts 2 * count / (now.call - start)
"""


@contextlib.contextmanager
def rinda_queue() -> Iterator[Callable[[], float]]:
    """Rinda has no Python client, so a Ruby one times itself. Its proxy keeps a take from being lost."""
    port = free_port()
    with server(port, "ruby", "-e", _RINDA_SERVER, port):
        yield lambda: float(subprocess.check_output(["ruby", "-e", _RINDA_CLIENT, str(port)], timeout=60))


def _zenoh_session(listen: list[str], connect: list[str]) -> Any:
    config = zenoh.Config()
    for key, value in {
        "scouting/multicast/enabled": False,
        "scouting/gossip/enabled": False,
        "listen/endpoints": listen,
        "connect/endpoints": connect,
    }.items():
        config.insert_json5(key, json.dumps(value))
    return zenoh.open(config)


def _zenoh_answerer(endpoint: str) -> Callable[[], object]:
    def answer(query: Any) -> None:
        with query:
            query.reply("job", cbor2.dumps(["job", 1, TEXT]), express=True)

    session = _zenoh_session([endpoint], [])
    queryable = session.declare_queryable("job", answer)
    return lambda: (session, queryable)


@contextlib.contextmanager
def zenoh_query() -> Iterator[Callable[[], float]]:
    """Two Python processes as peers over plain TCP, with a declared querier and no batching delay."""
    endpoint = f"tcp/127.0.0.1:{free_port()}"
    with Crew(_zenoh_answerer, [[endpoint]]), _zenoh_session([], [endpoint]) as session:
        querier = session.declare_querier("job", consolidation=zenoh.ConsolidationMode.NONE, express=True)
        while not list(querier.get()):
            pass
        yield rate(lambda: cbor2.loads(querier.get().recv().ok.payload.to_bytes()))
