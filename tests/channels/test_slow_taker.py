"""A value stays in memory until its reply is written, in case it must go back, and no longer."""

import re
from collections import deque
from pathlib import Path

import pytest

OUTSTANDING = 8
VALUE_BYTES = 100_000
VALUES = 500


def resident_bytes(daemon):
    status = Path(f"/proc/{daemon.process.pid}/status").read_text()
    return int(re.search(r"VmRSS:\s+(\d+) kB", status)[1]) * 1024


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="needs Linux's /proc")
def test_nothing_piles_up_for_a_taker_whose_replies_are_never_all_written(daemon):
    writer, taker = daemon.connect("cbor"), daemon.connect("cbor")
    source, sink = writer.call("channel.create", type="fifo")["ends"]
    takes = deque()

    def pass_values(numbers):
        for number in numbers:
            writer.call("channel.write", end=source, value=[number, bytes(VALUE_BYTES)])
            takes.append((number, taker.send("channel.take", end=sink)))
            # The unread replies are more than the socket holds.
            if len(takes) > OUTSTANDING:
                oldest, id = takes.popleft()
                assert taker.finish(id)["value"][0] == oldest

    pass_values(range(100))
    before = resident_bytes(daemon)
    pass_values(range(100, 100 + VALUES))
    assert resident_bytes(daemon) - before < VALUES * VALUE_BYTES / 4
