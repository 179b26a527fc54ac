"""Put, then take, of a three-field tuple from one client. Each counts as one operation."""

from __future__ import annotations

import cbor2

import peerd
from benchmarks import rivals
from benchmarks.harness import TEXT, compare, rate, verdict
from tests.support.daemons import Daemons

BATCH = 200


def main() -> None:
    with (
        Daemons() as daemons,
        peerd.connect(daemons.start().socket) as space,
        rivals.redis_server() as port,
        rivals.jetstream_queue() as jetstream,
        rivals.rinda_queue() as rinda,
    ):
        redis = rivals.redis_client(port)

        def in_memory() -> None:
            space.out("job", 12345, TEXT, keep="memory")
            space.take("job", int, str)

        def on_disk() -> None:
            space.out("job", 12345, TEXT)
            space.take("job", int, str)

        def in_redis() -> None:
            redis.rpush("job", cbor2.dumps(["job", 12345, TEXT]))
            cbor2.loads(redis.blpop(["job"])[1])

        single = compare(
            "out then in, one at a time",
            "operations a second",
            {
                "peerd, keep=memory": rate(in_memory, 2),
                "peerd, on disk": rate(on_disk, 2),
                "Redis": rate(in_redis, 2),
                "JetStream": jetstream,
                "Rinda": rinda,
            },
        )
        verdict("memory / Redis", single["peerd, keep=memory"] / single["Redis"], at_least=1)
        for rival, target in (("Redis", 0.9), ("JetStream", 4), ("Rinda", 8)):
            verdict(f"disk / {rival}", single["peerd, on disk"] / single[rival], at_least=target)

        # The puts and the takes are separate batches, so every tuple really is written.
        def our_batches() -> None:
            with space.pipeline() as pipe:
                for number in range(BATCH):
                    pipe.out("job", number, TEXT)
            with space.pipeline() as pipe:
                for _ in range(BATCH):
                    pipe.take("job", int, str)

        def redis_batches() -> None:
            pipe = redis.pipeline(transaction=False)
            for number in range(BATCH):
                pipe.rpush("job", cbor2.dumps(["job", number, TEXT]))
            pipe.execute()
            for _ in range(BATCH):
                pipe.blpop(["job"])
            for _, payload in pipe.execute():
                cbor2.loads(payload)

        contenders = {"peerd, on disk": rate(our_batches, 2 * BATCH), "Redis": rate(redis_batches, 2 * BATCH)}
        batched = compare(f"out then in, {BATCH} at a time", "operations a second", contenders)
        verdict("peerd / Redis", batched["peerd, on disk"] / batched["Redis"], at_least=0.7)
