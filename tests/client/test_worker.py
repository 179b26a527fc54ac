"""`Worker`, `submit` and `result`, on real daemons."""

import asyncio
import contextlib
import gc
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import Future, as_completed, wait
from pathlib import Path

import pytest

import peerd
from peerd.client.jobs import forms
from tests.support.daemons import ANY, PATIENCE_SECONDS, wait_for

SOON = PATIENCE_SECONDS


def square(n):
    return n * n


def echo(*args, **kwargs):
    return [args, kwargs]


def divide(n):
    return 1 / n


@contextlib.contextmanager
def working(socket, *tasks, **options):
    with peerd.connect(socket) as space:
        worker = peerd.Worker(space, **options)
        for task in tasks:
            worker.task(task)
        thread = threading.Thread(target=worker.run, daemon=True)
        thread.start()
        try:
            yield worker
        finally:
            worker.stop()
            thread.join(SOON)
        assert not thread.is_alive()


class Gate:
    """A task that runs until the test opens the gate."""

    __name__ = "gate"

    def __init__(self):
        self.runs, self.open = [], threading.Event()

    def __call__(self, *args):
        self.runs.append(args)
        return self.open.wait(SOON)


def test_a_result_reaches_its_future_and_a_later_client(daemon, connect):
    space = connect()
    with working(daemon.socket, square, echo):
        future = space.submit("square", 12)
        assert isinstance(future, Future) and future.result(SOON) == 144
        values = (b"\0", {"$any": 1}, None)
        assert space.submit("echo", *values, kwargs={"$literal": 2}).result(SOON) == [
            [*values],
            {"$literal": 2},
        ]
    space.close()
    assert connect().result(future.id, timeout=0) == 144
    assert not future.cancel()


def test_bad_calls_are_refused_and_store_nothing(daemon, space):
    for task, args in ((square, ()), ("square", (object(),)), ("square", (int,))):
        with pytest.raises(peerd.BadRequest):
            space.submit(task, *args)
    with pytest.raises(peerd.BadRequest, match="not a job's id"):
        space.result("7")
    with pytest.raises(peerd.Timeout, match="no outcome"):
        space.result("0" * 16 + "-1", timeout=0)
    assert daemon.tuples() == []


def test_a_worker_that_cannot_work_says_why(blocking):
    with pytest.raises(peerd.BadRequest, match="no task"):
        peerd.Worker(blocking).run()
    for options, message in (({"max_time": 1}, "processes=True"), ({"group": "a", "host": "b"}, "group")):
        worker = peerd.Worker(blocking, **options)
        worker.task(square)
        with pytest.raises(peerd.BadRequest, match=message):
            worker.run()
    with pytest.raises(peerd.BadRequest, match="name of its own"):
        worker.task(name="square")(echo)


def test_a_failure_is_retried_behind_the_others_and_reaches_the_future_with_its_traceback(daemon, space):
    runs = []

    def noted(n):
        runs.append(n)
        return divide(n)

    bad, good = space.submit("noted", 0, max_deliveries=2), space.submit("noted", 2)
    with working(daemon.socket, noted):
        error = bad.exception(SOON)
        assert isinstance(error, peerd.JobFailed) and error.host == "lone"
        assert error.message == "task 'noted' failed on lone: ZeroDivisionError: division by zero"
        assert "return 1 / n" in error.traceback and error.traceback in str(error)
        assert (good.result(SOON), runs) == (0.5, [0, 2, 0])
        with pytest.raises(peerd.JobFailed, match="return 1 / n"):
            space.result(bad.id)
        assert space.jobs(state="dead")["dead"] == space.retry_jobs("peerd.task", peerd.REST)["count"] == 1
        wait_for(lambda: len(runs) == 5)


def test_what_is_no_value_or_too_large_fails_once(daemon, blocking):
    runs = []

    def odd(size):
        runs.append(size)
        return bytes(size) if size else object()

    with working(daemon.socket, odd):
        assert "object is not a value" in str(blocking.submit("odd", 0).exception(SOON))
        assert "16 MiB" in str(blocking.submit("odd", 17 << 20).exception(SOON))
    assert len(runs) == 2


def test_a_task_that_a_worker_lacks_is_left_to_others(daemon, blocking):
    other = blocking.submit("divide", 4, max_deliveries=1)
    with working(daemon.socket, square, echo):
        assert blocking.submit("square", 3).result(SOON) == 9
    with working(daemon.socket, divide):
        assert other.result(SOON) == 0.25


def test_thousands_of_futures_share_one_thread_and_one_request(daemon, blocking):
    blocking.submit("square", 0).cancel()
    before = threading.active_count(), daemon.stats()["waiters"] + 1
    futures = dict(zip(blocking.map("square", range(2000)), range(2000), strict=True))
    assert threading.active_count() <= before[0] and daemon.stats()["waiters"] <= before[1]
    with working(daemon.socket, square, jobs=2):
        assert {futures[future]: future.result() for future in as_completed(futures, 120)} == {
            n: n * n for n in range(2000)
        }


def test_the_calls_of_a_chunk_share_a_job_and_its_fate(daemon, space):
    async def inverse(n):
        await asyncio.sleep(0)
        return 1 / n

    futures = space.map("inverse", [1, 2, 0, 4, 5, 8, 10], chunksize=2, max_deliveries=1)
    assert len(daemon.tuples()) == 4
    assert futures[4].cancel()
    with working(daemon.socket, inverse):
        assert not wait(futures, SOON).not_done
    assert [futures[place].result() for place in (0, 1, 6)] == [1, 0.5, 0.1]
    assert "ZeroDivisionError" in str(futures[3].exception()) and futures[5].cancelled()
    assert space.result(futures[1].id) == 0.5


def test_map_stops_at_a_refusal_and_gives_the_futures_of_what_it_stored(daemons, connect):
    daemon = daemons.start("small", "--max-tuples", "20")
    space = connect(daemon.socket)
    with pytest.raises(peerd.Full) as refused:
        space.map("echo", range(5000), range(1, 5001))
    futures = refused.value.details["futures"]
    assert len(futures) == daemon.status()["tuples"] == 20
    with working(daemon.socket, echo):
        assert [future.result(SOON) for future in futures] == [[[n, n + 1], {}] for n in range(20)]


def test_jobs_taken_ahead_go_back_uncounted_behind_a_long_one(daemon, blocking):
    gate = Gate()
    for _ in range(20):
        blocking.submit("square", 1)
    futures = [blocking.submit("gate"), *(blocking.submit("square", 2, max_deliveries=1) for _ in range(5))]
    with working(daemon.socket, square, gate):
        wait_for(lambda: gate.runs and blocking.jobs("peerd.task", peerd.REST)["waiting"] == 5)
        gate.open.set()
        assert [future.result(SOON) for future in futures] == [True, 4, 4, 4, 4, 4]


def test_a_waiting_job_can_be_cancelled_wherever_it_waits(pair, connect):
    here, there = pair
    space, gate = connect(here.socket), Gate()
    running = space.submit("gate", group="/")
    with working(there.socket, gate):
        wait_for(lambda: gate.runs)
        places = ({}, {"delay": 60}, {"group": "nobody"}, {"group": "/", "wait": True}, {"host": "there"})
        futures = [space.submit("gate", **place) for place in places]
        assert [future.cancel() for future in (running, *futures[1:])] == [False, True, True, True, True]
        assert connect(here.socket).cancel_job(futures[0].id)
        assert not wait(futures, SOON).not_done and all(future.cancelled() for future in futures)
        with pytest.raises(peerd.Cancelled):
            space.result(futures[1].id)
        gate.open.set()
        assert running.result(SOON)
    assert len(gate.runs) == 1 and there.tuples() == []


def test_a_warm_stop_finishes_the_running_job_which_outlasts_its_lease(daemon, blocking):
    gate = Gate()
    first, second = blocking.submit("gate", 1), blocking.submit("gate", 2)
    with working(daemon.socket, gate, lease=1) as worker:
        wait_for(lambda: gate.runs)
        worker.stop()
        with pytest.raises(peerd.Timeout):
            blocking.read("peerd.task", ..., ..., "gate", [1], ..., timeout=1.2)
        gate.open.set()
    assert first.result(SOON) and gate.runs == [(1,)]
    blocking.close()
    with pytest.raises(peerd.NoDaemon, match=second.id):
        second.result(SOON)


def test_the_worker_and_the_futures_outlive_the_daemon(daemons):
    daemon, gate = daemons.start(), Gate()
    with peerd.connect(daemon.socket) as space, working(daemon.socket, gate, lease=60):
        futures = [space.submit("gate", n) for n in range(2)]
        wait_for(lambda: gate.runs)
        daemon.kill()
        gate.open.set()
        daemon.start()
        assert [future.result(SOON) for future in futures] == [True, True]
    assert gate.runs == [(0,), (1,)]


def test_futures_need_no_lookup_and_their_thread_ends_after_a_dropped_client(daemons):
    daemon = daemons.start("a", "--max-lookups", "1")
    daemon.connect().start("find", group="/", pattern=["other"], lifetime=60)
    space = peerd.connect(daemon.socket)
    future, thread, connection = space.submit("square", 5), space._futures._thread, space._connection
    del space
    gc.collect()
    with working(daemon.socket, square):
        assert future.result(SOON) == 25
    thread.join(SOON)
    connection.close()
    assert not thread.is_alive()


def test_a_job_whose_file_is_nowhere_fails_and_spares_the_worker(pair):
    here, there = pair
    missing = {"peerd.file": "0" * 64, "size": 1, "name": "gone", forms.AS_PATH: True}
    with working(there.socket, echo, host="here"), peerd.connect(here.socket) as space:
        assert "cannot write its files" in str(
            space.submit("echo", missing, max_deliveries=1).exception(SOON)
        )
        assert space.submit("echo").result(SOON) == [[], {}]


def test_a_result_that_was_read_is_removed_later_and_an_unread_one_stays(daemon, blocking, monkeypatch):
    monkeypatch.setattr(forms, "RESULT_READ_SECONDS", 0.1)
    with working(daemon.socket, square), peerd.connect(daemon.socket) as space:
        assert space.submit("square", 2).result(SOON) == 4
        wait([space.submit("square", 3)], SOON)
    blocking.submit("square", 4, delay=60)
    wait_for(lambda: [fields[1][3] for fields in daemon.tuples(pattern=["peerd.result", ANY])] == [9])


def shout(text, extra):
    loud = text.with_name("loud.txt")
    loud.write_text(text.read_text().upper())
    return {"file": loud, "from": text.name, "extra": extra["name"]}


def test_paths_travel_as_files(pair, connect, tmp_path):
    here, there = pair
    space = connect(here.socket)
    (tmp_path / "quiet.txt").write_text("hello")
    with working(there.socket, shout), peerd.connect(here.socket) as reader:
        extra = reader.put_file(b"", "stays a reference")
        result = space.submit("shout", tmp_path / "quiet.txt", extra, group="/").result(SOON)
        with reader.open_file(result.pop("file")) as file:
            assert (file.read(), result) == (b"HELLO", {"from": "quiet.txt", "extra": "stays a reference"})


async def test_async_tasks_run_side_by_side_on_the_callers_loop(aspace):
    worker, barrier = peerd.Worker(aspace, jobs=3, max_time=SOON), asyncio.Barrier(3)

    @worker.task(name="meet")
    async def _(n):
        await barrier.wait()
        await aspace.out("met", n)
        return n if n else sys.exit(3)

    futures = [await aspace.submit("meet", n, max_deliveries=1) for n in range(3)]
    await worker.run(timeout=0)
    failed, *results = await asyncio.gather(*futures, return_exceptions=True)
    assert "SystemExit: 3" in failed.message and results == [1, 2]


async def test_cancelling_an_async_worker_cancels_its_tasks_and_counts_no_delivery(aspace):
    worker, began, ended = peerd.Worker(aspace), asyncio.Event(), []

    @worker.task
    async def forever():
        began.set()
        try:
            await asyncio.Event().wait()
        finally:
            ended.append(True)

    future = await aspace.submit("forever")
    running = asyncio.create_task(worker.run())
    await began.wait()
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(future, 0.01)
    running.cancel()
    await asyncio.wait([running])
    assert ended and not future.done()
    assert (await aspace.lease("peerd.task", peerd.REST, seconds=0.01, timeout=0)).deliveries == 1
    await aspace.read("peerd.task", peerd.REST)


def test_an_async_task_of_a_blocking_worker_is_ended_at_max_time(daemon, blocking):
    async def nap(seconds):
        return await asyncio.sleep(seconds, "awake")

    with working(daemon.socket, nap, max_time=0.5):
        assert "still running after 0.5s" in str(blocking.submit("nap", 60, max_deliveries=1).exception(SOON))
        assert blocking.submit("nap", 0).result(SOON) == "awake"


PROGRAM = """
import os, pickle, sys, time
import peerd

pickle.loads = pickle.load = pickle.Unpickler = None
worker = peerd.Worker(peerd.connect(), **eval(sys.argv[1]))
worker.task(os.getpid)
worker.task(os._exit)
worker.task(lambda path: path.with_name(path.name), name="same")
worker.task(lambda: 1 / 0, name="fail")

@worker.task
async def later():
    return "async"

@worker.task
def hang():
    print(os.getpid(), flush=True)
    time.sleep(100)

worker.run()
print("ended")
"""


@pytest.fixture
def program(daemon):
    with contextlib.ExitStack() as stack:

        def start(**options):
            env = os.environ | {"PEERD_SOCKET": str(daemon.socket)}
            command = [sys.executable, "-c", PROGRAM, repr(options)]
            process = stack.enter_context(subprocess.Popen(command, env=env, stdout=subprocess.PIPE))
            stack.callback(process.kill)
            return process

        yield start


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def test_tasks_run_in_processes_and_one_that_dies_is_replaced(blocking, program):
    process = program(processes=True, max_time=1)

    def once(*call):
        return blocking.submit(*call, max_deliveries=1)

    pid = once("getpid").result(SOON)
    assert pid != process.pid and "ZeroDivisionError" in once("fail").exception(SOON).traceback
    assert (once("later").result(SOON), once("getpid").result(SOON)) == ("async", pid)
    assert once("same", Path(__file__)).result(SOON)["size"] == Path(__file__).stat().st_size
    assert "its process died: exit status 9" in str(once("_exit", 9).exception(SOON))
    assert "still running after 1s" in str(once("hang").exception(SOON))
    assert not is_running(int(process.stdout.readline()))
    pid = once("getpid").result(SOON)
    process.terminate()
    assert (process.communicate(timeout=SOON)[0], process.returncode) == (b"ended\n", 0)
    assert not is_running(pid)


def test_a_killed_worker_takes_its_processes_along_and_the_future_hears_of_it(blocking, program):
    process, future = program(processes=True, lease=0.5), blocking.submit("hang", max_deliveries=1)
    pid = int(process.stdout.readline())
    process.kill()
    wait_for(lambda: not is_running(pid))
    assert "its worker was lost" in str(future.exception(SOON))


@pytest.mark.parametrize("processes", [False, True])
def test_a_second_signal_gives_the_running_job_back(daemon, blocking, program, processes):
    process = program(processes=processes, jobs=2)
    blocking.submit("hang")
    process.stdout.readline()
    blocking.close()
    wait_for(lambda: daemon.stats()["waiters"] == 1)
    process.send_signal(signal.SIGTERM)
    wait_for(lambda: not daemon.stats()["waiters"])
    assert daemon.stats()["leases"] == 1
    process.send_signal(signal.SIGTERM)
    assert process.wait(SOON) == 128 + signal.SIGTERM
    assert daemon.call("jobs")["jobs"][0]["deliveries"] == 0


def test_a_lease_block_that_keeps_failing_goes_behind_the_others_and_is_never_hidden(space):
    space.out("job", "bad")
    space.out("job", "good")
    runs = []
    while len(runs) < 5:
        with contextlib.suppress(KeyError), space.lease("job", str, seconds=30, timeout=0) as job:
            runs.append(tuple(job)[1])
            {"good": 1}[runs[-1]]
    assert runs == ["bad", "good", "bad", "bad", "bad"]
    (job,) = space.jobs("job", str)["jobs"]
    assert job["failure"]["error"].startswith("KeyError: 'bad'\nTraceback")


def test_a_lease_takes_the_fields_of_jobs(space):
    space.out("job", 1)
    space.out("job", 2, priority=1)
    space.out("job", 3, delay=60)
    space.out("job", 4, group="nobody", reply=True)
    assert space.outbox()[0].group == "nobody" and space.reclaim("job", int, group="nobody") == ("job", 4)
    space.lease("job", int, seconds=30).release(error={"$any": 1}, dead=True)
    found = space.take("peerd.dead", ["job", 2], timeout=0)
    assert found.failure["error"] == {"$any": 1}
    space.lease("job", int, seconds=30).ack(out=[("done",)], ttl=60, offline=True)
    assert space.call("in", pattern=["done"])["ttl"] <= 60
    assert space.cancel_jobs("job", int)["count"] == 1
