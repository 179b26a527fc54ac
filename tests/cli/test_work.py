"""`work`, with real commands."""

import contextlib
import os
import select
import signal

import pytest

import peerd
from peerd.cli.commands.work.result import result_of
from tests.cli.shell import PATIENCE, finish
from tests.client.meeting import chain
from tests.support.daemons import ANY, wait_for

JOB = ["job", 1]


def work(script, *flags):
    return ("work", "job", "_", *flags, "--", "sh", "-c", script)


def deliveries(space):
    """How often the job that is free now was delivered before."""
    return space.call("in", pattern=["job", ANY], lease=60, timeout=0)["deliveries"] - 1


class Life:
    """A named pipe that a command and all its children hold open for as long as they live."""

    def __init__(self, path):
        os.mkfifo(path)
        self.script = f"exec 3>{path}; sleep 100 & echo >&3; wait"
        self.descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)

    def _read(self):
        assert select.select([self.descriptor], [], [], PATIENCE)[0]
        return os.read(self.descriptor, 1)

    def begins(self):
        assert self._read() == b"\n"

    def ends(self):
        assert self._read() == b""


@pytest.fixture
def life(tmp_path):
    life = Life(tmp_path / "life")
    yield life
    os.close(life.descriptor)


@pytest.mark.parametrize(
    ("printed", "tag", "result"),
    [
        (b"", None, None),
        (b"\n", None, None),
        (b'[\n  "done",\n  1\n]\n', None, ["done", 1]),
        (b"42\n", None, ["result", JOB, 42]),
        (b"[]", None, ["result", JOB, []]),
        (b"two\nlines\n", None, ["result", JOB, "two\nlines"]),
        (b"1e999\n", None, ["result", JOB, "1e999"]),
        (b'[{"$any": true}]', None, ["result", JOB, '[{"$any": true}]']),
        (b"\xff\n", None, ["result", JOB, b"\xff\n"]),
        (b"[1, 2]", "sum", ["sum", JOB, [1, 2]]),
        (b"", "sum", ["sum", JOB, ""]),
    ],
)
def test_output_becomes_a_result(printed, tag, result):
    made = result_of(JOB, printed, tag)
    assert (made and made.wire) == result


def test_a_job_reaches_the_command_as_json_and_never_a_shell(ctl, space):
    job = ["job", "$(exit 1); 'é\n"]
    space.call("out", tuple=job)
    assert ctl.run("work", "job", "_", "--timeout", "0", "-j2", "--result", "got", "--", "cat", "--") == (
        "",
        "",
    )
    assert space.tuples() == [["got", job, job]]
    space.call("out", tuple=JOB)
    assert ctl(*work("cat", "--timeout", "0", "--no-result")) == [JOB]
    assert "no job came" in ctl.refused(*work("cat", "--timeout", "0"), status=1)
    assert len(space.tuples()) == 1


def test_jobs_run_side_by_side_and_outlast_their_lease(ctl, space, tmp_path):
    for number in (1, 2):
        space.call("out", tuple=["job", number])
    script = f"touch {tmp_path}/$$; until [ -e {tmp_path}/go ]; do sleep 0.05; done; echo $$"
    worker = ctl.start(*work(script, "-j", "2", "--lease", "2s", "--timeout", "0"))
    wait_for(lambda: len(list(tmp_path.iterdir())) == 2)
    assert space.ask("rd", pattern=["job", ANY], timeout=2.2)["error"] == "timeout"
    (tmp_path / "go").touch()
    assert finish(worker) == ("", "")
    assert sorted(job for _, job, _ in space.tuples()) == [["job", 1], ["job", 2]]


def test_a_failing_job_waits_its_turn_and_ends_up_dead(ctl, space):
    space.call("out", tuple=["job", "bad"], max_deliveries=2)
    space.call("out", tuple=["job", "good"])
    worker = ctl.start(*work("grep -q good && echo ok"))
    space.call("rd", pattern=["peerd.dead", ANY])
    space.call("rd", pattern=["result", ["job", "good"], "ok"])
    worker.terminate()
    assert finish(worker, -signal.SIGTERM)[1].splitlines() == [
        'peerctl: job ["job", "bad"] failed on delivery 1: exit status 1; releasing it in 0.25s',
        'peerctl: job ["job", "bad"] failed on delivery 2: exit status 1; releasing it in 0.5s',
    ]


def test_unread_input_and_endless_output_do_not_deadlock(ctl, space):
    space.call("out", tuple=["job", "x" * 1_000_000])
    err = ctl.run(*work("head -c 20000000 /dev/zero", "--timeout", "0"))[1]
    assert "past a tuple's 16 MiB" in err
    space.call("out", tuple=space.call("in", pattern=["peerd.dead", ANY], timeout=0)["tuple"][1])
    ctl.run(*work("yes | head -n 200000", "--timeout", "0"))
    assert [output for _, _, output in space.tuples()] == ["\n".join("y" * 200000)]


def test_a_process_left_behind_does_not_hold_up_the_job(ctl, space, life):
    space.call("out", tuple=JOB)
    ctl.run(*work(life.script.replace("wait", "echo 5"), "--timeout", "0"))
    assert space.tuples() == [["result", JOB, 5]]
    life.begins()
    life.ends()


def test_a_worker_that_cannot_work_says_why_and_counts_no_delivery(ctl, space, tmp_path):
    space.call("out", tuple=["job", 1, 2])
    script = tmp_path / "script"
    script.write_text("#!/no/such/shell\n")
    script.chmod(0o755)
    assert "COMMAND is missing" in ctl.refused("work", "_", "_", "_")
    assert "sh -c" in ctl.refused("work", "_", "_", "_", "--", "echo hello")
    assert "#! line" in ctl.refused("work", "_", "_", "_", "--", script)
    assert "taken as jobs" in ctl.refused("work", "_", "_", "_", "--", "echo", "1")
    assert space.call("in", pattern=[ANY] * 3, lease=60, timeout=0)["deliveries"] == 1


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_worker_ends_its_command_and_counts_no_delivery(ctl, space, life, number):
    space.call("out", tuple=JOB)
    worker = ctl.start(*work(life.script, "-j", "2"))
    life.begins()
    worker.send_signal(number)
    assert finish(worker, -number) == ("", "")
    life.ends()
    assert deliveries(space) == 0


def test_a_killed_worker_takes_its_children_along(ctl, space, life):
    space.call("out", tuple=JOB)
    worker = ctl.start(*work(life.script))
    life.begins()
    worker.kill()
    life.ends()


def test_a_lost_lease_ends_the_command(ctl, space, life):
    space.call("out", tuple=JOB)
    worker = ctl.start(*work(life.script, "--lease", "2s", "--timeout", "0"))
    life.begins()
    space.call("ack", lease=space.call("leases")["leases"][0]["lease"])
    life.ends()
    assert "its lease was lost" in finish(worker)[1]


def test_a_job_done_while_the_daemon_restarts_is_not_done_again(peerctl, daemon, tmp_path):
    daemon.call("out", tuple=JOB)
    script = f"echo >>{tmp_path}/runs; until [ -e {tmp_path}/go ]; do sleep 0.05; done; echo ok"
    worker = peerctl(daemon.socket).start(*work(script, "--lease", "1m"))
    wait_for((tmp_path / "runs").exists)
    daemon.stop()
    (tmp_path / "go").touch()
    assert b"lost the daemon" in worker.stderr.readline()
    daemon.start().call("out", tuple=["job", 2])
    for number in (1, 2):
        daemon.call("rd", pattern=["result", ["job", number], "ok"])
    assert (tmp_path / "runs").read_text() == "\n\n"


def test_a_thousand_jobs_get_one_result_each_despite_a_killed_worker_and_a_cut_off_host(peerctl, daemons):
    hosts = a, b, c = chain(daemons)
    with contextlib.ExitStack() as stack:
        for start, host in enumerate(hosts):
            pipe = stack.enter_context(stack.enter_context(peerd.connect(host.socket)).pipeline())
            for number in range(start, 1000, 3):
                pipe.out("job", number)

    def results(*among):
        return [fields for host in among for fields in host.tuples(pattern=["done", ANY, ANY])]

    words = ("work", "job", "_", "--group", "/", "-j", "2", "--lease", "2s", "--result", "done", "--", "cat")
    workers = [peerctl(host.socket).start(*words) for host in (a, b, c, a)]
    wait_for(lambda: len(results(*hosts)) >= 20)
    workers[0].kill()
    assert len(results(c)) < 333
    c.freeze()
    a.sees("b")
    c.thaw()
    wait_for(lambda: not any(host.ask("rd", pattern=["job", ANY], timeout=0)["ok"] for host in hosts), 120)
    wait_for(lambda: len(results(*hosts)) >= 1000)
    assert not any(host.stats()["leases"] or host.tuples(pattern=["job", ANY]) for host in hosts)
    assert sorted(results(*hosts)) == [["done", ["job", n], ["job", n]] for n in range(1000)]
    assert [worker.poll() for worker in workers[1:]] == [None] * 3
