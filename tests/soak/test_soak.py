import random
import re

import pytest

from tests.compat.surface import recorded
from tests.soak.run import run, sample
from tests.soak.verdict import RULES, judge, table

# As many as in 30 minutes.
SAMPLES = 900


def trend(measure, shape):
    [found] = judge({("a", measure): [shape(n) for n in range(SAMPLES)]})
    return found


@pytest.mark.parametrize(
    ("measure", "shape"),
    [
        ("RSS KiB", lambda n: 40_000 + 2 * n),
        ("RSS KiB", lambda n: 40_000 + 2 * n + random.Random(n).randrange(1000)),
        ("RSS KiB", lambda n: 40_000 + 50 * max(0, n - 700)),
        ("descriptors", lambda n: 20 + n // 300),
        ("threads", lambda n: 3 + n // 100),
        ("objects", lambda n: n // 300),
    ],
    ids=["steady", "noisy", "late", "descriptors", "threads", "objects"],
)
def test_the_verdict_catches_a_growing_series(measure, shape):
    assert not trend(measure, shape).flat
    assert table([trend(measure, shape)]).endswith("GROWS")


@pytest.mark.parametrize("measure", RULES)
@pytest.mark.parametrize(
    "shape",
    [lambda n: 50, lambda n: 100 * min(n, SAMPLES // 3), lambda n: 50 + 9000 * (n % 11 == 8), lambda n: -n],
    ids=["constant", "ten minutes of keys", "peaks", "falling"],
)
def test_the_verdict_passes_a_series_that_has_settled(measure, shape):
    assert trend(measure, shape).flat


def test_the_verdict_passes_one_step_of_the_heap_but_not_two():
    assert trend("RSS KiB", lambda n: 2048 * (n > 750)).flat
    assert not trend("RSS KiB", lambda n: 1024 * ((n > 550) + (n > 750))).flat


def test_a_sample_sees_what_a_daemon_holds(daemon):
    before = sample(daemon)
    for wire in [daemon.connect("cbor") for _ in range(8)]:
        wire.call("out", tuple=[bytes(2**20)])
    after = sample(daemon)
    assert after["RSS KiB"] - before["RSS KiB"] > 4096
    # `before` may count connections of the start-up that were not yet closed.
    assert after["descriptors"] - before["descriptors"] >= 4
    assert after["objects"] - before["objects"] == 8


def test_a_few_seconds_of_it_use_every_op_of_the_release():
    outcome = run(seconds=2, round_seconds=0)
    assert outcome.failures == []
    assert [len(values) for values in outcome.series.values()] == [outcome.rounds] * 3 * len(RULES)
    ops = {found[1] for line in recorded() if (found := re.fullmatch(r"op (\S+)", line))}
    # These two are sent to the host that restarts, whose counts are not kept.
    assert ops - set(outcome.requests) == {"join", "rekey"}
