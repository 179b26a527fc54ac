"""Three real daemons in a chain on loopback: a lookup, a shared tuple, a late delivery, and a rendezvous.

Run it with `make demo`. It exits 0 only if all four happen, and leaves no process or file behind.
"""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import peerd

PATIENCE_SECONDS = 60
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class Failed(Exception):
    pass


def expect(got: object, wanted: object) -> None:
    if got != wanted:
        raise Failed(f"expected {wanted!r}, but got {got!r}")


def wait_until(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise Failed(f"gave up waiting for {what}")
        time.sleep(0.02)


def say(text: str) -> None:
    print(text, flush=True)


class Host:
    """A daemon that dials one neighbour, and a client of it called `space`."""

    def __init__(self, cleanup: ExitStack, directory: Path, name: str, neighbour: Host | None = None) -> None:
        self.name = name
        self._cleanup = cleanup
        self._socket = directory / f"{name}.sock"
        self._log = directory / f"{name}.log"
        self._command = [
            os.path.join(sysconfig.get_path("scripts"), "peerd"),
            *(f"--name={name}", f"--state-dir={directory / name}", f"--socket={self._socket}"),
            *("--listen=127.0.0.1:0", "--no-discovery", f"--config={os.devnull}"),
        ]
        if neighbour is not None:
            (directory / "token").write_text(neighbour.space.invite())
            self._command += [f"--key-file={directory / 'token'}", f"--peer={neighbour.address}"]
        self.start()

    def start(self) -> None:
        # Your own daemon's settings are not meant for these.
        env = {key: value for key, value in os.environ.items() if not key.startswith("PEERD_")}
        with self._log.open("a") as log:
            self._process = subprocess.Popen(self._command, env=env, stdout=log, stderr=log)
        self._cleanup.callback(self._process.wait)
        self._cleanup.callback(self._process.kill)
        wait_until(self._connect, f"{self.name} to start")
        self.address = self.space.status().listen[0]

    def stop(self) -> None:
        self._process.terminate()
        self._process.wait(PATIENCE_SECONDS)

    def hops(self) -> dict[str, int]:
        return {peer.name: peer.hops for peer in self.space.peers()}

    def _connect(self) -> bool:
        if self._process.poll() is not None:
            raise Failed(f"{self.name} did not start:\n{self._log.read_text()}")
        try:
            self.space = self._cleanup.enter_context(peerd.connect(self._socket))
        except peerd.NoDaemon:
            return False
        return True


def find_across_two_hops(kitchen: Host, garage: Host) -> None:
    say("\n1. A find across two hops")
    for reading in (("temp", "freezer", -18.0), ("temp", "boiler", 71.5)):
        garage.space.out(*reading)
        say(f"   garage stores {reading}")
    say("   kitchen asks every host for ('temp', str, t) where t > 50")
    matches = list(kitchen.space.find("temp", str, peerd.named("t", float), where="t > 50"))
    found = [(tuple(match), match.host, kitchen.hops().get(match.host)) for match in matches]
    expect(found, [(("temp", "boiler", 71.5), "garage", 2)])
    for fields, host, hops in found:
        say(f"   kitchen found {fields} on {host}, {hops} hops away")


def read_the_latest_value_of_a_host_that_is_off(kitchen: Host, garage: Host) -> None:
    say("\n2. A shared tuple: the latest value, on every host")
    for percent in (60, 61, 62):
        garage.space.set("humidity", "garage", percent)
    say("   garage sets ('humidity', 'garage') to 60, 61 and then 62")
    kitchen.space.read("humidity", "garage", 62, timeout=PATIENCE_SECONDS)
    garage.stop()
    wait_until(lambda: "garage" not in kitchen.hops(), "kitchen to miss garage")
    say(f"   garage stops, and kitchen now reaches only {', '.join(kitchen.hops())}")
    readings = [tuple(match) for match in kitchen.space.scan("humidity", str, int)]
    expect(readings, [("humidity", "garage", 62)])
    say(f"   kitchen still reads {readings[0]}")


def deliver_to_a_host_that_was_away(kitchen: Host, garage: Host) -> None:
    say("\n3. A tuple for a host that is away")
    kitchen.space.out("door", "close", host="garage")
    waiting = [(tuple(entry.tuple), entry.host) for entry in kitchen.space.outbox()]
    expect(waiting, [(("door", "close"), "garage")])
    say(f"   kitchen sends {waiting[0][0]} to garage, and it waits in the outbox")
    garage.start()
    order = garage.space.take("door", str, timeout=PATIENCE_SECONDS)
    expect(order, ("door", "close"))
    wait_until(lambda: not kitchen.space.outbox(), "the outbox to empty")
    say(f"   garage starts again and takes {order}; the outbox is empty")


def meet_three_ways(threads: ThreadPoolExecutor, kitchen: Host, hall: Host, garage: Host) -> None:
    say("\n4. A three-way rendezvous: one event, which happens for all or for none")
    offers = {
        kitchen: ("names the dish", peerd.Offer("dinner", "soup", int)),
        hall: ("names the hour", peerd.Offer("dinner", str, 19)),
        garage: (
            "accepts any dish after 18",
            peerd.Offer("dinner", str, peerd.named("hour", int), where="hour > 18"),
        ),
    }

    def attend(host: Host) -> peerd.Event:
        with host.space.room("house", "dinner") as room:
            return room.sync(offers[host][1], parties=3, timeout=PATIENCE_SECONDS)

    for host, (what, _) in offers.items():
        say(f"   {host.name} {what}")
    for host, event in zip(offers, threads.map(attend, offers), strict=True):
        expect((event.values, event.parties), (("soup", 19), 3))
        say(f"   {host.name} saw {event.gate} {event.values} with {event.parties} parties")


def show(cleanup: ExitStack) -> None:
    # Cleaned up in reverse: closing the clients is what frees a thread that still waits.
    threads = cleanup.enter_context(ThreadPoolExecutor(3))
    directory = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="peerd-demo-")))
    say("Starting three daemons in a chain: kitchen - hall - garage")
    kitchen = Host(cleanup, directory, "kitchen")
    hall = Host(cleanup, directory, "hall", kitchen)
    garage = Host(cleanup, directory, "garage", hall)
    wait_until(lambda: len(kitchen.hops()) == len(garage.hops()) == 2, "the hosts to meet")
    for host in (kitchen, hall, garage):
        say(f"   {host.name} listens on {host.address}")
    find_across_two_hops(kitchen, garage)
    read_the_latest_value_of_a_host_that_is_off(kitchen, garage)
    deliver_to_a_host_that_was_away(kitchen, garage)
    meet_three_ways(threads, kitchen, hall, garage)


def main() -> int:
    for number in STOP_SIGNALS:
        signal.signal(number, signal.default_int_handler)
    with ExitStack() as cleanup:
        try:
            show(cleanup)
        except KeyboardInterrupt:
            return 130
        except (Failed, peerd.PeerdError, OSError, subprocess.TimeoutExpired) as error:
            print(f"The demo failed: {error}", file=sys.stderr)
            return 1
        finally:
            # A second Ctrl-C must not cut the cleaning short.
            for number in STOP_SIGNALS:
                signal.signal(number, signal.SIG_IGN)
    say("\nAll four happened, and the daemons are gone. Next: docs/tutorial.md")
    return 0


if __name__ == "__main__":
    sys.exit(main())
