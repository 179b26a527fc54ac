"""Ids rise from start to start, and do not repeat when the state directory is rolled back."""

import random
import shutil
from itertools import pairwise

import pytest

from peerd.errors import StorageError
from peerd.store.ids import first_id_after, generation_of
from tests.support.daemons import ANY, wait_for


class LongestJump(random.Random):
    def randint(self, least, most):
        self.most = most
        return most


def test_a_thousand_boots_from_one_image_share_none_of_their_first_million_ids():
    chance = random.Random(1)
    firsts = sorted(first_id_after(7, chance) for _ in range(1000))
    assert generation_of(firsts[0]) > 7
    assert min(later - earlier for earlier, later in pairwise(firsts)) > 1_000_000


def test_the_unluckiest_store_starts_millions_of_times_before_an_id_is_too_large_for_a_channel():
    chance, generation, starts = LongestJump(), 0, 0
    while starts == 0 or chance.most > 1:
        first = first_id_after(generation, chance)
        assert generation < generation_of(first) == generation_of(first + 2**39)
        generation, starts = generation_of(first), starts + 1
    # From here on each start uses one generation.
    assert starts + generation_of(2**62) - generation > 2_700_000


def test_a_store_with_no_ids_left_says_so():
    assert first_id_after(2**23 - 2, random.Random(1)) + 2**39 < 2**63
    with pytest.raises(StorageError, match="no ids left"):
        first_id_after(2**23 - 1, random.Random(1))


def test_a_copying_find_copies_the_tuples_of_every_boot_of_a_host_that_is_rolled_back(daemons):
    hub = daemons.start("hub")
    sensor = daemons.start("sensor", "--group", "sensors", peers=[hub])
    sensor.stop()
    image = shutil.copytree(sensor.state_dir, daemons.directory / "image")
    hub.call("find", group="sensors", pattern=["temp", ANY, ANY], lifetime=3600, copy=True)
    for boot in range(3):
        shutil.rmtree(sensor.state_dir)
        shutil.copytree(image, sensor.state_dir)
        sensor.start()
        for number in range(5):
            sensor.call("out", tuple=["temp", boot, number])
        wait_for(lambda boot=boot: len(hub.tuples(pattern=["temp", boot, ANY])) == 5)
        sensor.stop()
