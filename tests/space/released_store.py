"""Writes a state directory with one of everything that is stored: `python -m tests.space.released_store`.

Run it when the stored format gains something. Never change a directory that was released.
"""

import shutil
from pathlib import Path

from peerd.version import VERSION
from tests.support.daemons import ANY, Daemons, wait_for

STORES = Path(__file__).parent / "stores"
CENTURY = 100 * 365 * 86400


def main():
    with Daemons() as daemons:
        host, peer = daemons.chain("keeper", "peer")
        wire = host.connect("cbor")
        values = [
            None,
            True,
            -(2**63),
            1.0,
            "grüße",
            b"\0\xff",
            [[]],
            {"b": 1, "a": {"$literal": {"$any": 1}}},
        ]
        wire.call("out", tuple=["values", *values], key="a key")
        wire.call("out", tuple=["long", bytes(range(256)) * 12])
        wire.call("out", tuple=["timed"], ttl=CENTURY, max_deliveries=3)
        wire.call("release", lease=wire.call("in", pattern=["timed"], lease=60)["lease"])
        wire.call("out", tuple=["leased"])
        wire.call("in", pattern=["leased"], lease=CENTURY)
        peer.call("out", tuple=["original"])
        wire.call("find", group="/", pattern=["original"], copy=True, lifetime=CENTURY)
        wire.call("rd", pattern=["original"])
        source, _ = wire.call("channel.create", type="fifo", name="pipe", capacity=5)["ends"]
        for value in ("first", {"second": 2}):
            wire.call("channel.write", end=source, value=value)
        wire.call("chgrp", group="attic/north")
        wire.call("out", tuple=["opens the lane"], host="peer", wait=True)
        peer.call("out", tuple=["arrived"], host="keeper", wait=True)
        peer.freeze()
        wire.call("out", tuple=["in doubt"], host="peer")
        wait_for(lambda: [parcel for parcel in wire.call("outbox")["tuples"] if parcel["in_doubt"]])
        wire.call("out", tuple=["waiting"], host="away")
        assert len(host.connect("cbor").call("scan", pattern=[ANY])["events"]) == 3
        host.stop()
        shutil.copytree(host.state_dir, STORES / VERSION, ignore=shutil.ignore_patterns("*.reserve", "*-wal"))


if __name__ == "__main__":
    main()
