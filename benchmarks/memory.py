"""The peak of resident memory under each shape of tuple and behaviour of clients, against the bound."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from functools import partial

from peerd.limits import MIB
from tests.memory import loads
from tests.support.daemons import ANY, Daemon, Daemons

Load = Callable[[Daemon], object]


def _when_full(load: Load, shape: str = "100 kB of bytes") -> Load:
    return lambda daemon: (loads.fill(daemon, shape), load(daemon))


def _read_from_a_host(daemon: Daemon) -> None:
    """The match is 1 MiB on the wire, and some 90 MiB in memory."""
    with Daemons() as daemons:
        other = daemons.start("b", "--max-bytes", "1G", peers=[daemon])
        with other.connect("cbor") as there, daemon.connect("cbor") as here:
            for wire in (there, here):
                wire.sock.settimeout(120)
            there.call("out", tuple=["maps", [{"": {}}] * 349_000], keep="memory")
            assert here.finish(here.send("rd", pattern=["maps", ANY], host="b"))["error"] == "full"


LOADS: dict[str, Load] = {
    **{f"filled: {shape}": partial(loads.fill, shape=shape) for shape in loads.SHAPES},
    "filled, 15 of 16 taken, filled with bytes": loads.fill_thin_and_refill,
    "16 readers of one 16 MiB tuple": loads.readers_of_one_tuple,
    "16 MiB as base64, and of wide text": loads.largest_json,
    "20 writers of 15 MiB at once": loads.writers_at_once,
    "full, 20 writers of 15 MiB at once": _when_full(loads.writers_at_once),
    **{
        f"full, 20 die in a 15 MiB out: {way}": _when_full(partial(loads.die_while_sending, way=way))
        for way in ("cbor", "json", "http", "websocket")
    },
    "full, 8 frames of a million maps": _when_full(loads.short_frames_of_many_values),
    "full, another host's 700,000 maps": _when_full(_read_from_a_host),
    **{
        f"full, one 15 MiB out: {way}": _when_full(partial(loads.one_out, way=way))
        for way in ("cbor", "json", "http", "websocket")
    },
    "full, 500 half-sent requests": _when_full(partial(loads.half_sent, way="cbor", count=500, size=MIB)),
    "full, 500 scans that nobody reads": partial(loads.scans_that_nobody_reads, count=500),
    "waiters until one is refused": loads.waiters_until_refused,
}


def main(max_mib: int = 128, only: str = "") -> bool:
    print(f"--max-bytes {max_mib}M; MiB above the idle daemon; the bound is {1.25 * max_mib + 64:.0f}")
    print(f"  {'':44} {'peak':>6} {'after':>6} {'tuples':>8}")
    missed = False
    for name, load in LOADS.items():
        if only not in name:
            continue
        with Daemons() as daemons:
            daemon = daemons.start("a", "--max-bytes", f"{max_mib}M")
            idle = loads.resident(daemon)
            load(daemon)
            # Freed memory is given back within a second.
            time.sleep(1.5)
            peak, after = loads.resident(daemon, "VmHWM"), loads.resident(daemon)
            status = daemon.status()
        over = peak > loads.bound(idle, max_mib * MIB)
        missed |= over
        figures = (
            f"{(peak - idle) / MIB:6.0f} {(after - idle) / MIB:6.0f} {status['tuples'] + status['outbox']:8}"
        )
        print(f"  {name:44} {figures}{'  MISSED' if over else ''}", flush=True)
    return missed


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]), *sys.argv[2:]))
