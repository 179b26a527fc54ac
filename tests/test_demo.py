"""examples/demo.py, run as `make demo` runs it."""

import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

DEMO = Path(__file__).parents[1] / "examples" / "demo.py"

pytestmark = pytest.mark.slow


@pytest.fixture
def start():
    """Starts the demo, and afterwards fails if it left a process or a file."""
    with tempfile.TemporaryDirectory(prefix="demo-") as directory:
        started = []

        def start(*before):
            """`before` is Python that runs first, to break something."""
            script = "\n".join(
                ["import peerd, runpy", *before, f"runpy.run_path({str(DEMO)!r}, None, '__main__')"]
            )
            command = [sys.executable, *(["-c", script] if before else [DEMO])]
            env = os.environ | {"TMPDIR": directory, "PEERD_FSYNC": "a setting of the user's own"}
            pipes = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
            started.append(subprocess.Popen(command, env=env, text=True, start_new_session=True, **pipes))
            return started[0]

        yield start
        with started[0], pytest.raises(ProcessLookupError):
            os.killpg(started[0].pid, signal.SIGKILL)
        assert os.listdir(directory) == []


def test_the_demo_shows_a_find_a_shared_tuple_a_late_delivery_and_a_rendezvous(start):
    demo = start()
    out, err = demo.communicate()
    assert (demo.returncode, err) == (0, "")
    assert "kitchen found ('temp', 'boiler', 71.5) on garage, 2 hops away" in out
    assert "kitchen still reads ('humidity', 'garage', 62)" in out
    assert "garage starts again and takes ('door', 'close')" in out
    assert out.count("saw dinner ('soup', 19) with 3 parties") == 3


def test_the_demo_fails_if_a_result_is_wrong(start):
    demo = start("peerd.Client.find = lambda *_, **__: []")
    out, err = demo.communicate()
    assert demo.returncode == 1 and "The demo failed: expected" in err
    assert "kitchen found" not in out and "All four" not in out


@pytest.mark.parametrize(("send", "number"), [(os.killpg, signal.SIGINT), (os.kill, signal.SIGTERM)])
def test_the_demo_cleans_up_when_stopped_while_its_threads_wait(start, send, number):
    demo = start(
        "sync = peerd.Room.sync", "peerd.Room.sync = lambda room, offer, **_: sync(room, offer, parties=4)"
    )
    assert any("garage accepts" in line for line in demo.stdout)
    send(demo.pid, number)
    assert (demo.communicate()[1], demo.returncode) == ("", 130)
