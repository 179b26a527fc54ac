"""`pytest --quick` leaves out what needs real time, with no list to keep up."""

import re
import subprocess
import sys
from pathlib import Path

SAMPLES = """
import subprocess, time, pytest
from hypothesis import given, settings, strategies
from tests.support.daemons import Daemons

@pytest.fixture(scope="module")
def own_daemon():
    with Daemons() as daemons:
        yield daemons.start("a")

def test_plain(): pass
@pytest.mark.parametrize("seed", range(5))
def test_seeded(seed): pass
@pytest.mark.slow
def test_marked(): pass
tried = []
@settings(max_examples=300, database=None)
@given(strategies.integers())
def test_examples(number): tried.append(number)
def test_a_fifth_were_tried(): assert len(tried) == 60
def test_by_fixture(daemon): pass
async def test_on_a_loop(): pass
def test_own_daemon(own_daemon): pass
def test_process(): subprocess.run(["true"])
def test_sleep(): time.sleep(0.01)
"""


def test_only_tests_that_need_no_real_time_are_run(tmp_path):
    (tmp_path / "test_samples.py").write_text(SAMPLES)
    root = Path(__file__).parents[1]
    options = [
        "-c",
        root / "pyproject.toml",
        "-p",
        "tests.conftest",
        "-p",
        "no:cacheprovider",
        "--quick",
        "-v",
    ]
    run = subprocess.run(
        [sys.executable, "-m", "pytest", *options, tmp_path], cwd=root, capture_output=True, text=True
    )
    assert dict(re.findall(r"::test_(\S+) (PASSED|SKIPPED|FAILED|ERROR)", run.stdout)) == {
        **dict.fromkeys(["plain", "seeded[0]", "seeded[1]", "examples", "a_fifth_were_tried"], "PASSED"),
        **dict.fromkeys(["own_daemon", "process", "sleep"], "SKIPPED"),
    }, run.stdout + run.stderr
