import tempfile

import pytest

import peerd
from peerd import limits
from tests.client.waiting import in_flight
from tests.support.daemons import wait_for


def fill(space, count, padding=b""):
    with space.pipeline() as pipe:
        for n in range(count):
            pipe.out("row", n, padding, keep="memory")


def test_scan_takes_a_guard_and_a_limit(space):
    fill(space, 6)
    rows = space.scan("row", peerd.named("n"), ..., where="n % 2", limit=2)
    assert [row[1] for row in rows] == [1, 3]


def test_a_lookup_tells_who_answered_only_at_its_end(space):
    matches = space.find("printer", str, lifetime=600)
    with pytest.raises(RuntimeError, match="its end"):
        _ = matches.answered
    matches = space.find("printer", str)
    assert (list(matches), matches.answered, matches.missed) == ([], [space.status().name], [])


def test_a_tuple_that_goes_is_reported_only_on_request(space):
    plain = space.find("printer", str, lifetime=600)
    both = space.find("printer", str, lifetime=600, gone=True)
    space.out("printer", "old")
    space.take("printer", "old")
    space.out("printer", "new")
    assert [(m[1], m.gone) for m in (next(plain), next(plain))] == [("old", False), ("new", False)]
    seen = [(m[1], m.gone) for m in (next(both), next(both), next(both))]
    assert seen == [("old", False), ("old", True), ("new", False)]


def test_leaving_the_loop_cancels_the_lookup_in_the_daemon(space, daemon):
    space.out("printer", "a")
    matches = space.find("printer", str, lifetime=600)
    for _ in matches:
        assert daemon.stats()["lookups"] == 1
        break
    wait_for(lambda: daemon.stats()["lookups"] == 0)
    assert list(matches) == []


def test_a_stream_that_is_dropped_is_cancelled(space):
    space.follow_peers()
    in_flight(space, 0)


def test_closing_a_stream_ends_a_loop_in_another_thread(space, threads):
    matches = space.find("never", lifetime=600)
    loop = threads.submit(list, matches)
    space.status()
    matches.close()
    assert loop.result() == []


def test_a_stream_raises_its_error_in_the_loop(space):
    with pytest.raises(peerd.BadRequest, match="unknown name"):
        list(space.scan("row", where="n"))
    with pytest.raises(peerd.Timeout):
        list(space.follow_peers(timeout=0.01))


@pytest.mark.parametrize("op", ["scan", "find"])
def test_a_slow_loop_that_makes_calls_loses_nothing_and_holds_little(space, op):
    padding = bytes(32 * 1024)
    count = 3 * limits.CLIENT_STREAM_MEMORY_BYTES // len(padding)
    fill(space, count, padding)
    rows = getattr(space, op)("row", int, bytes)
    seen, most, spilled = [], 0, False
    for _, n, data in rows:
        space.status()
        seen.append((n, data == padding))
        most = max(most, rows._call.backlog._weight)
        spilled |= rows._call.backlog._end > 0
    assert seen == [(n, True) for n in range(count)]
    assert spilled
    assert most < limits.CLIENT_STREAM_MEMORY_BYTES + 2 * len(padding)


@pytest.mark.parametrize("cause", ["limit", "disk"])
def test_a_stream_that_nobody_reads_ends_with_full_after_what_it_kept(space, monkeypatch, tmp_path, cause):
    monkeypatch.setattr(limits, "CLIENT_STREAM_MEMORY_BYTES", 2000)
    if cause == "limit":
        monkeypatch.setattr(limits, "CLIENT_STREAM_FILE_BYTES", 2000)
    else:
        monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    rows = space.find("row", int, bytes, lifetime=600)
    fill(space, 200)
    wait_for(lambda: space.status() and rows._call.reply)
    seen = []
    with pytest.raises(peerd.Full):
        while True:
            seen.append(next(rows)[1])
    assert 0 < len(seen) < 200
    assert seen == list(range(len(seen)))
    monkeypatch.undo()
    assert len(list(space.scan())) == 200
