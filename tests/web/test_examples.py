import json
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support.daemons import wait_for

EXAMPLES = Path(__file__).parents[2] / "examples"


def replies(host, program):
    """Both examples end by waiting for a door."""
    with subprocess.Popen([program, host.socket], stdout=subprocess.PIPE) as process:
        try:
            wait_for(lambda: host.stats()["waiters"] == 1)
            host.call("out", tuple=["door", "it's $(open)"])
            lines = process.communicate(timeout=60)[0].splitlines()
        finally:
            process.kill()
    assert process.returncode == 0
    *earlier, last = map(json.loads, lines)
    assert last["tuple"] == ["door", "it's $(open)"]
    return earlier


@pytest.mark.skipif(not shutil.which("socat"), reason="socat is not installed")
def test_the_shell_client_stores_scans_and_waits(host):
    first, second, match, end = replies(host, EXAMPLES / "client.sh")
    assert first["ok"] and second["ok"]
    assert (match["tuple"], end["count"]) == (["temp", "attic", 31], 1)
    assert host.tuples() == [["temp", "kitchen", 21.5], ["temp", "attic", 31]]


@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler is installed")
def test_the_c_client_stores_and_waits(host, tmp_path):
    program = tmp_path / "client"
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
    subprocess.run(["cc", *flags, "-o", program, EXAMPLES / "client.c"], check=True)
    assert [reply["ok"] for reply in replies(host, program)] == [True]
    assert host.tuples() == [["temp", "cellar", 11.5]]
    absent = subprocess.run([program, "absent"], cwd=tmp_path, capture_output=True)
    assert absent.returncode == 1
    assert b"check that peerd is running" in absent.stderr
