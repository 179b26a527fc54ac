"""`work` and `in --tethered`, in the situations in which users have seen them fail."""

import signal
from pathlib import Path

import pytest

import peerd
from tests.cli.shell import finish, next_value
from tests.cli.test_work import JOB, life, work  # noqa: F401
from tests.support.daemons import ANY, Daemons, wait_for

MIB = 1 << 20


@pytest.fixture(scope="module")
def pair():
    with Daemons() as daemons:
        yield daemons.chain("home", "worker")


def gated(folder):
    """A script that counts its runs, and ends when the test says so."""
    return f"echo >>{folder}/runs; until [ -e {folder}/go ]; do sleep 0.05; done; echo ok"


def dead(space):
    return space.call("rd", pattern=["peerd.dead", ANY], timeout=0)


def test_six_jobs_that_always_fail_are_retried_behind_a_good_one(ctl, space, tmp_path):
    for name in (*range(6), "good"):
        space.call("out", tuple=["job", name])
    worker = ctl.start(*work(f"tee -a {tmp_path}/runs | grep -q good && echo ok", "-j2"))
    space.call("rd", pattern=["result", ["job", "good"], "ok"])
    worker.terminate()
    finish(worker, -signal.SIGTERM)
    runs = (tmp_path / "runs").read_text().splitlines()
    # The other slot may be quicker with its retry.
    assert runs.index('["job", "good"]') <= 7
    space.call("drop", pattern=["job", ANY])


def test_hosts_take_turns(peerctl, pair):
    home, here = pair
    home.call("out", tuple=["job", "remote"])
    with peerd.connect(here.socket) as space, space.pipeline() as pipe:
        for number in range(200):
            pipe.out("job", number)
    worker = peerctl(here.socket).start(*work("cat", "--group", "/", "--no-result"))
    assert ["job", "remote"] in [next_value(worker) for _ in range(5)]
    worker.terminate()
    finish(worker, -signal.SIGTERM)
    for host in pair:
        host.call("drop", pattern=["job", ANY])


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
@pytest.mark.parametrize("prefix", ["timeout 60", "setsid"])
def test_a_stopped_worker_ends_other_process_groups_too(ctl, space, life, tmp_path, prefix, number):  # noqa: F811
    space.call("out", tuple=JOB)
    (folder := tmp_path / "tmp").mkdir()
    script = f"({prefix} sh -c '{life.script}' &); sleep 100"
    worker = ctl.start(*work(script), env={"TMPDIR": str(folder)})
    life.begins()
    assert list(folder.iterdir())
    worker.send_signal(number)
    life.ends()
    finish(worker, -number)
    wait_for(lambda: not list(folder.iterdir()))


def test_what_a_job_leaves_behind_ends_with_it_and_spares_the_other_jobs(ctl, space, life, tmp_path):  # noqa: F811
    space.call("out", tuple=["job", "slow"])
    space.call("out", tuple=["job", "untidy"])
    untidy = f"setsid sh -c '{life.script}' >/dev/null & until [ -e {tmp_path}/began ]; do sleep 0.05; done"
    worker = ctl.start(
        *work(f"if grep -q slow; then {gated(tmp_path)}; else {untidy}; fi", "-j2", "--timeout", "0")
    )
    life.begins()
    wait_for((tmp_path / "runs").exists)
    (tmp_path / "began").touch()
    life.ends()
    (tmp_path / "go").touch()
    assert finish(worker) == ("", "")
    assert space.tuples() == [["result", ["job", "slow"], "ok"]]


def test_a_result_that_does_not_fit_beside_its_job_fails_once_with_the_cause(ctl, space):
    with peerd.connect(space.socket) as client:
        client.out("job", "x" * 15 * MIB)
        err = ctl.run(*work(f"head -c {2 * MIB} /dev/zero | tr '\\0' y", "--timeout", "0"))[1]
        assert err.count("failed on delivery") == 1 and "not tried again" in err
        assert "at most 16 MiB" in client.take("peerd.dead", ..., timeout=0).failure["error"]


def test_six_megabytes_of_zero_bytes_are_stored(ctl, space):
    space.call("out", tuple=JOB)
    assert ctl.run(*work("head -c 6000000 /dev/zero", "--timeout", "0")) == ("", "")
    with peerd.connect(space.socket) as client:
        assert client.take("result", JOB, str, timeout=0)[2] == "\0" * 6_000_000


def test_a_command_that_echoes_its_job_is_warned_of_once(ctl, space, tmp_path):
    space.call("out", tuple=JOB)
    worker = ctl.start(*work(f"tee -a {tmp_path}/runs"))
    assert b"runs again and again" in worker.stderr.readline()
    wait_for(lambda: len((tmp_path / "runs").read_text().splitlines()) >= 3)
    worker.send_signal(signal.SIGUSR1)
    assert finish(worker) == ("", "")


def test_a_dead_job_keeps_the_status_the_error_output_and_the_host(peerctl, pair):
    home, here = pair
    home.call("out", tuple=JOB, max_deliveries=1)
    script = "seq 5000 >&2; printf 'no \\377 codec\\n' >&2; exit 7"
    worker = peerctl(here.socket).start(*work(script, "--host", "home", "--timeout", "0"))
    assert worker.communicate()[1].startswith(b"1\n2\n")
    failure = home.call("in", pattern=["peerd.dead", JOB])["failure"]
    assert (failure["cause"], failure["host"]) == ("released", "worker")
    assert failure["error"].startswith("exit status 7\n") and failure["error"].endswith("5000\nno � codec")


def test_a_command_past_its_time_is_ended_and_has_failed(ctl, space, life):  # noqa: F811
    space.call("out", tuple=JOB, max_deliveries=1)
    worker = ctl.start(
        *work(f"trap 'echo stuck >&2; exit 0' TERM; {life.script}", "--max-time", "1s", "--timeout", "0")
    )
    life.begins()
    life.ends()
    finish(worker)
    assert dead(space)["failure"]["error"] == "still running after 1s\nstuck"


def test_the_wait_for_its_files_is_not_the_command_s_time(peerctl, pair):
    home, here = pair
    with peerd.connect(home.socket) as space:
        job = ["job", space.put_file(b"far away", "a.txt")]
    home.freeze()
    try:
        here.call("out", tuple=job, max_deliveries=1)
        worker = peerctl(here.socket).start(*work("echo ok", "--max-time", "1s", "--timeout", "0"))
        wait_for(lambda: here.stats()["leases"])
        assert not here.ask("rd", pattern=["peerd.dead", ANY], timeout=1.1)["ok"]
    finally:
        home.thaw()
    assert finish(worker) == ("", "")
    here.call("in", pattern=["result", job, "ok"], timeout=0)


@pytest.mark.parametrize("fields", [{}, {"max_deliveries": 1}])
def test_a_command_s_standard_error_is_a_terminal_if_the_worker_s_is(ctl, space, fields):
    space.call("out", tuple=JOB, **fields)
    script = "stty size <&2 >&2"
    assert ctl.at_terminal(*work(script, "--timeout", "0"), stream="stderr", columns=71) == b"24 71\n"


def test_a_dead_job_keeps_what_it_wrote_to_a_terminal(ctl, space):
    space.call("out", tuple=JOB, max_deliveries=1)
    ctl.at_terminal(*work("printf 'no\\npaper' >&2; exit 3", "--timeout", "0"), stream="stderr")
    assert dead(space)["failure"]["error"] == "exit status 3\nno\npaper"


@pytest.mark.parametrize(("fields", "state"), [({}, "waiting"), ({"reply": True}, "delayed")])
def test_a_stopped_worker_frees_its_failed_jobs_unless_they_have_newer_traits(ctl, space, fields, state):
    space.call("out", tuple=JOB, **fields)
    for _ in range(8):
        space.call("release", lease=space.call("in", pattern=JOB, lease=60)["lease"])
    worker = ctl.start(*work("false"))
    assert b"releasing it in 60s" in worker.stderr.readline()
    worker.terminate()
    finish(worker, -signal.SIGTERM)
    assert [job["state"] for job in space.call("jobs", pattern=JOB)["jobs"]] == [state]
    space.call("drop", pattern=JOB)


def test_sigusr1_lets_the_running_job_finish_and_takes_no_other(ctl, space, tmp_path):
    space.call("out", tuple=JOB)
    worker = ctl.start(*work(gated(tmp_path), "-j2"))
    wait_for(lambda: (tmp_path / "runs").exists() and space.stats()["waiters"])
    worker.send_signal(signal.SIGUSR1)
    wait_for(lambda: not space.stats()["waiters"])
    space.call("out", tuple=["job", 2])
    (tmp_path / "go").touch()
    assert finish(worker) == ("", "")
    assert space.tuples() == [["job", 2], ["result", JOB, "ok"]]


def test_results_that_nobody_collects_expire(ctl, space):
    space.call("out", tuple=JOB)
    ctl.run(*work("echo ok", "--result-ttl", "1h", "--timeout", "0"))
    assert 3500 < space.call("in", pattern=["result", JOB, "ok"], timeout=0)["ttl"] <= 3600


def test_a_job_outlasts_its_home_s_absence_and_runs_once(peerctl, daemons, tmp_path):
    home, here = daemons.chain("home", "worker")
    home.call("out", tuple=JOB)
    worker = peerctl(here.socket).start(
        *work(gated(tmp_path), "--host", "home", "--lease", "1s", "--finish-offline")
    )
    wait_for((tmp_path / "runs").exists)
    home.freeze()
    # That takes longer than the lease lasts.
    here.sees()
    (tmp_path / "go").touch()
    wait_for(lambda: here.status()["acks"])
    home.thaw()
    home.call("rd", pattern=["result", JOB, "ok"])
    worker.send_signal(signal.SIGUSR1)
    assert finish(worker) == ("", "")
    assert home.tuples() == [["result", JOB, "ok"]] and (tmp_path / "runs").read_text() == "\n"


def test_files_reach_the_command_under_their_names_and_its_own_come_back(peerctl, pair, tmp_path):
    home, here = pair
    with peerd.connect(home.socket) as space:
        space.out("job", [space.put_file(b"one", "a.txt"), space.put_file(b"two", "../../b.txt")])
        script = 'cd "$PEERD_FILES"; cat a.txt b.txt >"$PEERD_OUTPUT/both"; pwd'
        peerctl(here.socket).run(*work(script, "--host", "home", "--timeout", "0"))
        _, _, folder, file = space.take("result", ..., str, dict, timeout=0)
        with space.open_file(file) as result:
            assert (file["name"], result.read()) == ("both", b"onetwo")
    assert not Path(folder).parent.parent.exists()


@pytest.mark.parametrize("ending", ["runs out", "is released", "is released at another home"])
def test_a_tethered_taker_that_loses_its_lease_ends_with_an_error(peerctl, pair, ending):
    home, other = pair
    home.call("out", tuple=["tethered"])
    ctl = peerctl((other if "another" in ending else home).socket)
    seconds = "200ms" if ending == "runs out" else "1h"
    taker = ctl.start("in", "tethered", "--host", "home", "--lease", seconds, "--tethered")
    lease = next_value(taker)["lease"]
    if ending != "runs out":
        home.call("release", lease=lease)
    assert "the lease is over" in finish(taker, 4)[1]
    home.call("in", pattern=["tethered"], timeout=0)
