"""Finding a server, keeping devices apart, and losing either side."""

import contextlib
import os
import shutil
import signal

import pytest

from tests.offload.harness import PROGRAMS, offload, serving, started, write_plan
from tests.support.daemons import wait_for

ZOO = PROGRAMS / "zoo"


@pytest.fixture
def plan(tmp_path):
    return write_plan(tmp_path / "plan.json", ["near"], ["far"], pinned={"server": ["far"]})


@contextlib.contextmanager
def stalled(daemon, plan, *flags):
    """A device in a call that lasts until there is a file `gate`, and the process that serves it."""
    record, gate = plan.parent / "record", plan.parent / "gate"
    code = f"""
import peerd
for _ in range(2):
    try:
        print(far.stall({str(record)!r}, {str(gate)!r}))
        break
    except (peerd.Unreachable, KeyboardInterrupt) as error:
        print(type(error).__name__, getattr(error, "in_doubt", None))
"""
    with started("run", plan, *flags, "--", ZOO / "do.py", code, daemon=daemon) as device:
        worker = wait_for(lambda: record.exists() and record.read_text(), what="the call to start")
        yield device, int(worker)
    assert record.read_text() == worker, "the call ran twice"


def is_running(process):
    return os.path.exists(f"/proc/{process}")


def test_devices_share_no_state_and_one_too_many_is_turned_away(hosts, plan):
    pi, laptop = hosts
    words = ("run", plan, "--", ZOO / "do.py", "print(far.bump(), flush=True); input(); print(far.bump())")
    # Both devices are started before there is a server, and one is on the server's own host.
    with (
        started(*words[:2], "--timeout", "60", *words[2:], daemon=pi) as one,
        started(*words[:2], "--timeout", "60", *words[2:], daemon=laptop) as two,
        serving(laptop, plan, ZOO, "--devices", "2"),
    ):
        for device in (one, two):
            assert [device.stdout.readline(), device.stdout.readline()] == ["far is loading\n", "1\n"]
        third = offload(*words, daemon=pi)
        assert (third.returncode, "already serves 2 devices" in third.stderr) == (4, True)
        assert [device.communicate("\n")[0] for device in (one, two)] == ["2\n", "2\n"]


def test_the_two_sides_must_have_the_same_plan_and_code(hosts, plan, tmp_path):
    pi, laptop = hosts
    copy = shutil.copytree(ZOO, tmp_path / "copy")
    with serving(laptop, plan, ZOO):
        other = write_plan(tmp_path / "other.json", [], ["far", "near"])
        done = offload("run", other, "--timeout", "0", "--", copy / "do.py", "", daemon=pi)
        assert (done.returncode, "a different plan is served on laptop" in done.stderr) == (1, True)

        (copy / "far.py").write_text("print('edited')")
        done = offload("run", plan, "--", copy / "do.py", "", daemon=pi)
        assert (done.returncode, done.stdout) == (4, "")
        assert "different version of far" in done.stderr

        # The device does not need the server's modules at all.
        (copy / "far.py").unlink()
        done = offload("run", plan, "--host", "laptop", "--", copy / "do.py", "print(far.LIMIT)", daemon=pi)
        assert done.stdout == "far is loading\n10\n"

        write_plan(plan, ["near"], ["far"], versions={"far": "profiled"})
        assert "different version of far" in offload("run", plan, "--", copy / "do.py", "", daemon=pi).stderr


def test_a_server_without_its_modules_does_not_start(plan, tmp_path):
    done = offload("serve", plan, cwd=tmp_path)
    assert done.returncode == 2
    assert "puts far on this host" in done.stderr


@pytest.mark.parametrize("victim", ["worker", "server", "daemon"])
def test_a_lost_server_raises_and_the_call_is_not_repeated(hosts, daemons, plan, victim):
    pi, laptop = daemons.chain("pi", "laptop") if victim == "daemon" else hosts
    patience = "0.5" if victim == "daemon" else "60"
    with serving(laptop, plan, ZOO) as server, stalled(pi, plan, "--patience", patience) as (device, worker):
        if victim == "worker":
            os.kill(worker, signal.SIGKILL)
        else:
            server.terminate() if victim == "server" else laptop.kill()
        output, errors = device.communicate()
        wait_for(lambda: not is_running(worker))
    assert (device.returncode, output) == (4, "far is loading\nUnreachable True\nUnreachable False\n")
    assert "lost the server on laptop" in errors


def test_a_worker_that_exits_quietly_is_a_lost_server(hosts, plan):
    pi, laptop = hosts
    with serving(laptop, plan, ZOO):
        done = offload("run", plan, "--", ZOO / "do.py", "far.vanish()", daemon=pi)
    assert (done.returncode, "it has stopped" in done.stderr) == (4, True)


def test_a_call_outlasts_a_broken_link(daemons, plan):
    pi, relay, laptop = daemons.chain("pi", "relay", "laptop")
    with serving(laptop, plan, ZOO), stalled(pi, plan, "--patience", "120") as (device, _):
        relay.kill()
        wait_for(lambda: "relay" not in laptop.peers())
        (plan.parent / "gate").touch()
        relay.start()
        assert device.communicate() == ("far is loading\npassed\n", "")


def test_a_busy_worker_is_stopped_when_its_device_is_interrupted(hosts, plan):
    pi, laptop = hosts
    with serving(laptop, plan, ZOO), stalled(pi, plan) as (device, worker):
        device.send_signal(signal.SIGINT)
        assert device.communicate()[0] == "far is loading\nKeyboardInterrupt None\nUnreachable False\n"
        wait_for(lambda: not is_running(worker))
