"""What replicas, removals and watches are charged, against what Python allocates for them."""

import gc
import tracemalloc

import pytest

from peerd.data.patterns import Pattern
from tests.shared.stage import ANY, Stage

pytestmark = pytest.mark.slow


class _Call:
    """It keeps nothing of what it is told."""

    done = congested = False

    def reply(self, fields):
        pass

    def event(self, name, fields):
        pass


@pytest.mark.parametrize("ttl", [None, 600])
def test_the_charge_covers_the_memory_and_is_not_far_above_it(ttl):
    node = Stage("a").machines["a"].node
    replica, everything = node.shared._groups["/"].replica, Pattern(["temp", ANY, ANY])

    def fill():
        for number in range(700):
            node.shared.set(_Call(), ["temp", f"room {number}", number + 0.5], ttl=ttl, keep="memory")

    def charged_for(action):
        gc.collect()
        before = tracemalloc.get_traced_memory()[0], sum(node.budget.report().values())
        action()
        gc.collect()
        return tracemalloc.get_traced_memory()[0] - before[0], sum(node.budget.report().values()) - before[1]

    def watch():
        node.shared.watch(_Call(), everything)
        node.clock._timeline.run(1)

    def remove():
        for number in range(700):
            name = number.to_bytes(16)
            replica.put_next(replica.new_write(node.mesh.me, node.shared._random, name, None, keep="memory"))

    tracemalloc.start()
    try:
        found = [charged_for(action) for action in (fill, watch, remove)]
    finally:
        tracemalloc.stop()
    assert all(used <= charged < 2.5 * used for used, charged in found), found
