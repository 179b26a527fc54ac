"""Jobs and callbacks that must not end a worker, harm other jobs, or leave a future waiting."""

import datetime
import os
import sys
import tempfile
from concurrent.futures import wait
from pathlib import Path

import pytest

import peerd
from peerd.client.jobs import futures
from peerd.client.jobs.folders import Folders
from tests.client.test_worker import SOON, square, working
from tests.support.daemons import ANY, wait_for


def released_view():
    with memoryview(b"x") as view:
        return view


def tree_with_parents():
    root = {"made": datetime.date.min}
    root["children"] = [{"parent": root}, {"parent": root}]
    return root


@pytest.mark.parametrize(
    "make", [released_view, lambda: Path("a\0b"), lambda: float("nan"), tree_with_parents]
)
def test_a_result_that_cannot_be_stored_fails_once_and_spares_the_worker(daemon, blocking, make):
    runs = []

    def odd():
        runs.append(make)
        return make()

    with working(daemon.socket, odd, square):
        assert "cannot be stored" in str(blocking.submit("odd").exception(SOON))
        assert blocking.submit("square", 2).result(SOON) == 4
    assert len(runs) == 1


def test_a_reference_inside_another_spares_the_worker(daemon, blocking):
    def read(path):
        return path.read_text()

    outer = blocking.put_file(b"outer") | {"as_path": True, "preview": blocking.put_file(b"inner")}
    with working(daemon.socket, read):
        assert blocking.submit("read", outer).result(SOON) == "outer"


def test_jobs_whose_worker_was_lost_are_not_leased_together_again(daemon, blocking):
    def count_running():
        return blocking.jobs("peerd.task", peerd.REST)["running"]

    lost = [blocking.submit("count_running", max_deliveries=2) for _ in range(5)]
    with daemon.connect() as wire:
        for _ in lost:
            wire.call("in", pattern=["peerd.task", {"$any": "rest"}], lease=60, tethered=True)
    wait_for(lambda: not daemon.stats()["leases"])
    blocking.map("square", range(50), priority=1)
    with working(daemon.socket, square, count_running):
        # If one of them kills its worker, only that one has spent its last delivery.
        assert [future.result(SOON) for future in lost] == [1] * 5


def test_cancelling_many_jobs_ends_their_futures(pair):
    here, _ = pair
    with peerd.connect(here.socket) as space:
        places = ({}, {"delay": 60}, {"group": "nobody"}, {"group": "/", "wait": True})
        calls = [space.submit("square", 2, **place) for place in places]
        assert space.cancel_jobs("peerd.task", peerd.REST, group="/")["count"] == 4
        assert not wait(calls, SOON).not_done and all(call.cancelled() for call in calls)
        with pytest.raises(peerd.Cancelled):
            space.result(calls[-1].id, timeout=0)


def test_a_callback_that_exits_leaves_the_other_futures_going(daemon, blocking):
    first, second = blocking.map("square", [2, 3], chunksize=2)
    first.add_done_callback(lambda _: sys.exit())
    with working(daemon.socket, square):
        assert (second.result(SOON), blocking.submit("square", 4).result(SOON)) == (9, 16)


def test_a_chunk_with_too_few_results_fails_all_its_calls(blocking):
    calls = blocking.map("square", [2, 3], chunksize=2)
    job = blocking.lease("peerd.task", peerd.REST, seconds=30)
    job.ack(out=[("peerd.result", [*job[:3], [4]])])
    assert all(isinstance(call.exception(SOON), peerd.JobFailed) for call in calls)


def test_results_that_were_read_do_not_fill_the_space(daemon, blocking, monkeypatch):
    monkeypatch.setattr(futures, "RESULT_READ_KEPT", 3)
    monkeypatch.setattr(futures, "RESULT_NOTE_SECONDS", 0.01)
    with working(daemon.socket, square):
        calls = blocking.map("square", range(10))
        assert not wait(calls, SOON).not_done
    assert [call.result() for call in calls] == [n * n for n in range(10)]
    wait_for(lambda: len(daemon.tuples(pattern=["peerd.result", ANY])) == 3)


def test_a_folder_is_removed_though_the_job_made_it_read_only(monkeypatch):
    user = os.geteuid()
    # Root may remove anything.
    os.seteuid(user or 65534)
    monkeypatch.setattr(os, "getuid", os.geteuid)
    try:
        with tempfile.TemporaryDirectory(dir="/tmp") as parent:
            monkeypatch.setenv("TMPDIR", parent)
            (outside := Path(parent, "outside")).mkdir(0o500)
            folders = Folders()
            name = folders.make()
            (inner := Path(folders.path(name, "cache", "module"))).mkdir(parents=True)
            (inner / "link").symlink_to(outside)
            inner.chmod(0o500)
            inner.parent.chmod(0)
            folders.remove(name)
            assert not os.path.exists(folders.path(name)) and outside.stat().st_mode & 0o777 == 0o500
    finally:
        os.seteuid(user)
