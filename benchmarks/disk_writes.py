"""What a quiet daemon writes to its disk in a day, which is what wears an SD card out.

The bytes are those that each daemon makes the kernel send to the disk (`write_bytes` in /proc/PID/io). The
file system's own journal comes on top. The temporary directory must be on a disk, not in memory.
"""

from __future__ import annotations

import re
import subprocess
import sys
import time
from pathlib import Path

import cbor2
from paho.mqtt import client as mqtt

from benchmarks import rivals
from benchmarks.harness import verdict
from peerd.mesh.members.directory import SIGHTING_SECONDS
from tests.support.daemons import ANY, Daemons, wait_for

# Long enough for what happens once, such as opening a transfer or storing a new member, to be over.
SETTLE_SECONDS = int(SIGHTING_SECONDS) + 5
MEASURE_SECONDS = 60
DAY_SECONDS = 86400
# About one block in 35 s.
NEXT_TO_NOTHING_MB = 10
# Beside the rivals, each new reading takes the place of the oldest of so many.
KEPT = 100


def _written_bytes(pid: int) -> int:
    found = re.search(r"^write_bytes: (\d+)", Path(f"/proc/{pid}/io").read_text(), re.M)
    assert found
    return int(found[1])


def main() -> None:
    with (
        Daemons() as daemons,
        rivals.redis_server() as redis_port,
        rivals.mosquitto_saving_each_change() as (mqtt_port, mosquitto_pid),
    ):
        redis = rivals.redis_client(redis_port)
        publisher = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        publisher.connect("127.0.0.1", mqtt_port)
        publisher.loop_start()
        wait_for(publisher.is_connected)
        receiver, sender = daemons.chain("receiver", "sender")
        idle, jobs, keeper, queue = (daemons.start(name) for name in ("idle", "jobs", "keeper", "queue"))
        jobs.call("out", tuple=["job"])
        work = ["--socket", str(jobs.socket), "work", "job", "--", "sleep", str(10 * MEASURE_SECONDS)]
        worker = subprocess.Popen([sys.executable, "-m", "peerd.cli", *work])

        def store(number: int, replace: bool) -> None:
            reading = ["temp", number]
            queue.call("out", tuple=reading)
            redis.rpush("temp", cbor2.dumps(reading))
            publisher.publish(f"temp/{number % KEPT}", cbor2.dumps(reading), 1, retain=True).wait_for_publish(
                30
            )
            if replace:
                queue.call("in", pattern=["temp", ANY])
                redis.lpop("temp")

        def run(seconds: int) -> None:
            start = time.monotonic()
            for second in range(seconds):
                sender.call("out", tuple=["temp", second], keep="memory", host="receiver")
                receiver.call("in", pattern=["temp", ANY])
                keeper.call("out", tuple=["temp", second])
                store(second, replace=True)
                time.sleep(max(start + second + 1 - time.monotonic(), 0))

        cases = [
            ("idle", idle, 0),
            ("receiving a keep=memory tuple a second", receiver, NEXT_TO_NOTHING_MB),
            ("sending them", sender, NEXT_TO_NOTHING_MB),
            # Renewals are stored ever more seldom, down to one in five minutes, so this is an upper bound.
            ("a long job of `peerctl work`, at the pace of its second minute", jobs, None),
            ("storing a tuple a second on disk", keeper, None),
            (f"a tuple a second in place of the oldest of {KEPT}", queue, None),
        ]
        cases = [(what, daemon.process.pid, most) for what, daemon, most in cases] + [
            ("the same in Redis, append-only and synced each second", redis.info()["process_id"], None),
            ("the same in Mosquitto, retained and saved at each change", mosquitto_pid, None),
        ]
        try:
            for number in range(KEPT):
                store(number, replace=False)
            wait_for(lambda: jobs.status()["leases"])
            run(SETTLE_SECONDS)
            before, start = [_written_bytes(pid) for _, pid, _ in cases], time.monotonic()
            run(MEASURE_SECONDS)
            written = [_written_bytes(case[1]) - was for case, was in zip(cases, before, strict=True)]
            days = (time.monotonic() - start) / DAY_SECONDS
            assert jobs.status()["leases"] == 1
        finally:
            publisher.disconnect()
            worker.terminate()
            worker.wait()
        if not any(written):
            sys.exit(f"writes to {daemons.directory} are not counted; set TMPDIR to a directory on a disk")
        print(f"\nMB written in a day, scaled from {MEASURE_SECONDS} s")
        for (what, _, most), size in zip(cases, written, strict=True):
            verdict(what, size / days / 1e6, at_most=most)
