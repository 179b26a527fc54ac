"""Jobs and callbacks that must not end a worker, harm other jobs, or leave a future waiting."""

import datetime
import os
import sys
import tempfile
from concurrent.futures import wait
from pathlib import Path

import pytest

import peerd
from peerd.client.jobs import forms, removal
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
    monkeypatch.setattr(removal, "RESULT_READ_KEPT", 3)
    monkeypatch.setattr(removal, "RESULT_NOTE_SECONDS", 0.01)
    with working(daemon.socket, square):
        calls = blocking.map("square", range(40))
        assert not wait(calls, SOON).not_done
    assert [call.result() for call in calls] == [n * n for n in range(40)]
    wait_for(lambda: 0 < sum(map(len, stored_results(daemon))) <= 3)


def stored_results(daemon):
    return list(map(forms.values_in, daemon.tuples(pattern=["peerd.result", ANY])))


def test_short_tasks_share_a_result_which_stays_until_all_are_read(daemon, blocking, monkeypatch):
    monkeypatch.setattr(forms, "RESULT_READ_SECONDS", 0.01)
    monkeypatch.setattr(removal, "RESULT_NOTE_SECONDS", 0.01)
    file = blocking.put_file(b"content")
    odd = {50: {"$any": [b"small"]}, 51: "long" * 1000, 52: [file]}

    def task(n):
        return float("nan") if n == 53 else odd.get(n, n)

    calls = blocking.map("task", range(100))
    with working(daemon.socket, task):
        assert not wait(calls, SOON).not_done
    assert "cannot be stored" in str(calls[53].exception())
    results = stored_results(daemon)
    assert sum(map(len, results)) == 99 and {52: odd[51]} in results and {53: odd[52]} in results
    joint = max(results, key=len)
    assert len(joint) > 2
    last = max(joint) - 1
    with peerd.connect(daemon.socket) as later:
        for n in set(range(100)) - {53, last}:
            assert later.result(calls[n].id, timeout=0) == odd.get(n, n)
        wait_for(lambda: stored_results(daemon) == [joint])
        assert later.result(calls[last].id, timeout=0) == calls[last].result() == odd.get(last, last)
        wait_for(lambda: not stored_results(daemon))


def test_two_spellings_of_an_id_count_as_one_read_of_a_joint_result(daemon, blocking, monkeypatch):
    monkeypatch.setattr(forms, "RESULT_READ_SECONDS", 0.01)
    monkeypatch.setattr(removal, "RESULT_NOTE_SECONDS", 0.01)
    sender = "0" * 16
    results = [[forms.RESULT, [forms.TASK, sender, n, -n]] for n in (1, 2, 3)]
    for result in (forms.joint_result(results[:2]), results[2]):
        daemon.call("out", tuple=result)
    assert [blocking.result(f"{sender}-{n}") for n in ("1", "01", "3")] == [-1, -1, -3]
    wait_for(lambda: {3: -3} not in stored_results(daemon))
    assert stored_results(daemon) == [{1: -1, 2: -2}]


def test_a_lost_lease_costs_the_tasks_beside_it_nothing(daemon, blocking):
    runs = []

    def task(n):
        runs.append(n)
        if n == 40 and runs.count(n) == 1:
            (own,) = (it for it in daemon.call("leases")["leases"] if it["tuple"][4] == [n])
            daemon.call("release", lease=own["lease"])
        return n

    calls = blocking.map("task", range(60))
    with working(daemon.socket, task):
        assert [call.result(SOON) for call in calls] == list(range(60))
    assert sorted(runs) == sorted([*range(60), 40]) and sum(map(len, stored_results(daemon))) == 60


def test_dropping_a_task_cancels_its_future(pair):
    here, _ = pair
    with peerd.connect(here.socket) as space:
        calls = [space.submit("square", 2, **place) for place in ({}, {"host": "there", "wait": True})]
        assert [space.drop("peerd.task", peerd.REST, host=host) for host in (None, "there")] == [1, 1]
        assert not wait(calls, SOON).not_done and all(call.cancelled() for call in calls)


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
