"""The faults of the simulator's disk."""

import random

from tests.support.stores import MemoryRig


def cut_after_ten_commits(seed, fsync):
    rig = MemoryRig(fsync, seed)
    rig.start()
    times = []
    for id in range(10):
        rig.put({id: (b"x", None)})
        times.append(rig.timeline.now)
        if id == 2:
            rig.sync()
        rig.run(0.001)
    lost = rig.disk.power_cut(random.Random(seed))
    rig.start()
    return list(rig.rows()), lost, times


def test_a_power_cut_keeps_what_was_synced_and_a_first_part_of_the_rest():
    lengths = set()
    for seed in range(100):
        kept, lost, times = cut_after_ten_commits(seed, "second")
        assert kept == list(range(len(kept)))
        assert lost == (times[len(kept)] if len(kept) < 10 else None)
        lengths.add(len(kept))
    assert lengths == set(range(3, 11))


def test_a_power_cut_takes_no_commit_with_fsync_always():
    for seed in range(20):
        assert cut_after_ten_commits(seed, "always")[:2] == (list(range(10)), None)


def test_everything_is_synced_within_a_second():
    for seed in range(50):
        rig = MemoryRig(seed=seed)
        rig.start().insert(1, b"x", None)
        rig.run(1)
        assert rig.disk.synced and rig.disk.contents()[0] == {1: (b"x", None)}


def test_a_full_disk_holds_inserts_back_lets_deletes_through_and_recovers():
    rig = MemoryRig()
    store = rig.start()
    rig.put({1: (b"one", None)})
    rig.disk.full = True
    store.delete(1)
    assert rig.commit() and not store.writable
    store.insert(2, b"two", None)
    synced = []
    store.sync(lambda: synced.append(True))
    assert not rig.commit()
    rig.run(5)
    assert not synced and store.warnings()
    rig.disk.full = False
    assert rig.run(2, lambda: synced and store.writable)
    assert rig.rows() == {2: (b"two", None)}
