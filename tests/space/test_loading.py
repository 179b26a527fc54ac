"""Loading in bulk at start-up gives what adding the tuples one by one would."""

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from peerd.data.values import read_tuple
from peerd.space.columns import tables_of
from peerd.store.sqlite import reading
from tests.simulation.world import World
from tests.support.disks import overwrite
from tests.support.stores import SqliteRig

ANY = {"$any": True}
KINDS = [
    st.one_of(st.integers(-5, 2**62), st.floats(0, 1), st.booleans(), st.none()),
    st.text("ab", max_size=3),
    st.text("aé", max_size=3),
    st.just("é"),
    st.binary(max_size=3),
    st.sampled_from([b"", bytes(2000), "", 1, [1], {"a": 1}]),
]


@given(st.data())
def test_tuples_are_weighed_as_one_at_a_time_and_only_flat_ones_make_tables(data):
    kinds = data.draw(st.lists(st.sampled_from(KINDS), min_size=2, max_size=4))
    shapes = st.one_of(st.tuples(*kinds), st.tuples(*kinds[1:]))
    tuples = data.draw(st.lists(shapes.map(list), min_size=1, max_size=6))
    tables = tables_of(range(len(tuples)), tuples)
    assert not tables or sorted(id for table in tables for id in table.ids) == list(range(len(tuples)))
    for ids, alike, columns, weights in tables:
        assert list(ids) == sorted(ids) and alike == [tuples[id] for id in ids]
        assert weights == [read_tuple(fields)[1] for fields in alike]
        assert not any(field in (bytes(2000), [1], {"a": 1}) for column in columns for field in column)
    if all(kind in KINDS[:2] for kind in kinds):
        assert tables


def test_after_a_restart_every_field_finds_the_same_tuples_in_the_same_order_at_the_same_charge():
    world, choose = World(1), random.Random(1)
    machine = world.add("a")
    machine.start()
    tuples = [["job", n, f"text {n % 40}", choose.choice([0, 1, 1.0, True, None])] for n in range(150)]
    tuples += [choose.choice([["job", n], ["other", n, b"%d" % n, 1]]) for n in range(150)]
    tuples[100] = ["job", [100], "text 0", 1]

    def ask(*requests):
        client = world.connect("a")
        records = [client.ask(op, **fields) for op, fields in requests]
        assert world.run(30, lambda: all(record.reply and record.reply["ok"] for record in records))
        return records

    def seen():
        patterns = [["job", ANY], [ANY, 77, ANY, ANY], [ANY, ANY, "text 0", ANY], [ANY, ANY, ANY, 1]]
        scans = ask(("scan", {}), *(("scan", {"pattern": pattern}) for pattern in patterns))
        found = [[event["tuple"] for _, event in scan.events] for scan in scans]
        assert all(found)
        return repr(found), machine.node.space.accounting.bytes, machine.node.space.local.count

    ask(*(("out", {"tuple": fields}) for fields in tuples))
    before = seen()
    machine.die()
    machine.start()
    assert seen() == before
    taken = ask(*(("in", {"pattern": fields, "timeout": 0}) for fields in reversed(tuples)))
    assert [record.reply["tuple"] for record in taken] == tuples[::-1]
    assert machine.node.space.accounting.bytes == 0


@pytest.mark.parametrize("step", [1, 3], ids=["dense ids", "sparse ids"])
@pytest.mark.parametrize("odd", ["none", "state", "long", "garbled"])
def test_rows_that_sqlite_joins_are_read_and_checked_as_any_are(tmp_path, monkeypatch, step, odd):
    monkeypatch.setattr(reading, "LOAD_ROWS", 8)
    rows = {2**61 + n * step: (b"\0<%03d>\xff" % n * (n != 20), None) for n in range(100)}
    id = 2**61 + 50 * step
    rows[id] = {"state": (b"", b"state"), "long": (bytes(5000), None)}.get(odd, rows[id])
    rig = SqliteRig(tmp_path / "state")
    rig.start()
    rig.put(rows)
    rig.stop()
    if odd == "garbled":
        overwrite(rig.file, rig.file.read_bytes().index(b"<050>"), b"!")
        del rows[id]
    each, calls = reading.RowReader._read_each, []
    monkeypatch.setattr(reading.RowReader, "_read_each", lambda *given: calls.append(1) or each(*given))
    rig.start()
    assert rig.rows() == rows and len(calls) <= 6
    assert len(rig.store.warnings()) == (odd == "garbled")
    rig.stop()
