"""`peerd.testing`, used as the manual shows it."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import peerd
from peerd.testing import Mesh
from tests.support.daemons import wait_for

pytest_plugins = ["pytester"]

MANUAL = (Path(__file__).parents[1] / "docs" / "python.md").read_text()


def is_served(socket):
    try:
        peerd.connect(socket).close()
    except peerd.NoDaemon:
        return False
    return True


def test_the_manuals_test_passes_in_a_users_project(pytester, monkeypatch):
    # The user's own settings must not reach the mesh.
    monkeypatch.setenv("PEERD_MAX_TUPLES", "none")
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    pytester.makepyfile(re.search(r"```py\n(.*?)```", MANUAL, re.DOTALL)[1])
    pytester.runpytest_subprocess("-W", "error").assert_outcomes(passed=1)


def test_a_mesh_grows_survives_crashes_and_leaves_nothing():
    with Mesh("a") as mesh:
        with pytest.raises(RuntimeError, match="--no-such-flag"):
            mesh.add("b", "--no-such-flag")
        with pytest.raises(ValueError, match="already has"):
            mesh.add("a")
        mesh.add("b", "--group", "lab")
        a, b = mesh
        a.connect().out("kept")
        a.kill()
        client = b.connect()
        assert client.peers() == []
        a.start()
        assert client.take("kept", host="a", timeout=0) == ("kept",)
        assert [(peer.name, peer.group) for peer in a.connect().peers()] == [("b", "lab")]
        assert client.status().listen[0].startswith("127.0.0.1:")
    assert not a.socket.parent.exists()
    with pytest.raises(peerd.NoDaemon):
        client.status()


def test_a_mesh_needs_no_pytest_and_dies_with_a_killed_program():
    program = (
        "import sys; sys.modules['pytest'] = None; import peerd.testing; mesh = peerd.testing.Mesh('a'); "
        "print(mesh['a'].socket, flush=True); input()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", program], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as user:
        socket = Path(user.stdout.readline().decode().strip())
        assert is_served(socket)
        user.kill()
    wait_for(lambda: not is_served(socket))
    shutil.rmtree(socket.parents[1])
