import itertools
import json
import math
import os
import subprocess
import sys
from xml.etree import ElementTree

import pytest
from peerd_offload import cli, profiles
from peerd_offload.planning import annealing, planner, problem

import peerd
from tests.offload.harness import OFFLOAD, offload
from tests.offload.problems import brute_force, cost_of, random_problem, thesis_problem

pytestmark = pytest.mark.slow

SMALL = {
    "modules": {"A": {"size": 10, "cpu": 5}, "B": {"size": 20, "cpu": 500}, "C": {"size": 5, "cpu": 1}},
    "calls": [
        {"from": "A", "to": "B", "bytes": 90, "count": 3},
        {"from": "C", "to": "A", "bytes": 900, "count": 1},
    ],
}


def plan(profile, flags, **options):
    return planner.plan(profiles.parse(profile), planner.Request(**flags, **options))


@pytest.fixture
def command(tmp_path, capfd, monkeypatch):
    """Runs `plan` on a profile, given as an object or as the file's bytes."""
    monkeypatch.chdir(tmp_path)

    def run(profile, *flags):
        (tmp_path / "p.json").write_bytes(
            profile if isinstance(profile, bytes) else json.dumps(profile).encode()
        )
        assert cli.main(["plan", "p.json", *flags]) == 0
        return capfd.readouterr().out

    return run


def test_peerctl_plans_a_hand_written_profile_with_no_daemon(tmp_path):
    (tmp_path / "p.json").write_text(json.dumps(SMALL))
    flags = ("--memory", "35", "--weights", "1,10,2", "--device", "A", "--json")
    result = json.loads(offload("plan", tmp_path / "p.json", *flags).stdout)
    assert (result["device"], result["server"], result["cost"]) == (["A", "C"], ["B"], 90 + 30 + 12)
    assert result["predicted"] == {"memory": 15, "cpu": 6, "bytes": 90, "calls": 3}
    impossible = offload("plan", tmp_path / "p.json", "--memory", "9", "--device", "A")
    assert (impossible.returncode, impossible.stdout) == (2, "")


def test_the_brute_force_agrees_with_costing_each_subset():
    for seed in range(10):
        profile, flags = random_problem(seed, 6)
        subsets = (s for n in range(7) for s in itertools.combinations(profile["modules"], n))
        costs = {cost_of(profile, flags, set(subset)) for subset in subsets} - {None}
        assert brute_force(profile, flags) == min(costs, default=None)


@pytest.mark.parametrize("count", range(1, 19))
def test_the_default_plan_equals_brute_force(count):
    for seed in range(100 * count, 100 * count + (20 if count < 13 else 3)):
        profile, flags = random_problem(seed, count)
        least = brute_force(profile, flags)
        if least is None:
            with pytest.raises(peerd.BadRequest):
                plan(profile, flags)
            continue
        result = plan(profile, flags)
        assert result["cost"] == cost_of(profile, flags, set(result["device"])) == least, seed
        assert sorted(result["device"] + result["server"]) == sorted(profile["modules"])


def test_the_solver_and_annealing_equal_brute_force_with_ties_and_libraries():
    pytest.importorskip("highspy")
    for seed in range(15):
        profile, flags = random_problem(seed, 10)
        if (least := brute_force(profile, flags)) is not None:
            # One loop leaves the solver something to do.
            exact = plan(profile, flags, method="exact", loops=1, starts=["order"], time_limit=100)
            assert (exact["cost"], exact["gap"]) == (least, 0), seed
            assert plan(profile, flags, method="anneal")["cost"] == least, seed


@pytest.mark.parametrize("count", [30, 50])
def test_annealing_comes_within_two_percent_on_the_thesis_problem(count):
    pytest.importorskip("highspy")
    for seed in range(2):
        profile, flags = thesis_problem(seed, count)
        exact = plan(profile, flags, method="exact", loops=1, time_limit=100)
        annealed = plan(profile, flags, method="anneal")
        assert exact["gap"] == 0
        assert annealed["cost"] == cost_of(profile, flags, set(annealed["device"]))
        assert exact["cost"] <= annealed["cost"] <= 1.02 * exact["cost"]


def test_five_hundred_modules_get_a_plan_and_a_gap_when_time_runs_out():
    pytest.importorskip("highspy")
    profile, flags = thesis_problem(0, 500)
    result = plan(profile, flags, loops=20, time_limit=0)
    assert result["cost"] == cost_of(profile, flags, set(result["device"]))
    assert result["cost"] < cost_of(profile, flags, set(flags["device"]))
    assert 0 < result["gap"] <= 1


def test_annealing_repeats_from_its_seed():
    profile, flags = thesis_problem(0, 400)
    first, again, other = (plan(profile, flags, method="anneal", loops=1, seed=seed) for seed in (1, 1, 2))
    assert first == again != other


def test_one_start_follows_first_use_and_the_other_traffic_with_the_device():
    built = problem.build(profiles.parse(SMALL), 30, (1, 0, 0), ["A"])
    assert built.device(annealing.starting_split(built, "order")) == ["A", "B"]
    assert built.device(annealing.starting_split(built, "traffic")) == ["A", "C"]


def test_without_highspy_annealing_plans_and_the_solver_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "highspy", None)
    profile, flags = thesis_problem(0, 30)
    assert plan(profile, flags, loops=1)["method"] == "anneal"
    with pytest.raises(peerd.PeerdError, match=r"pip install 'peerd\[offload\]'"):
        plan(profile, flags, loops=1, method="exact")


TIED = SMALL | {
    "ties": [{"modules": ["A", "C"], "reason": "a file"}, {"modules": ["C", "B"], "reason": "a lock"}]
}


@pytest.mark.parametrize(
    ("profile", "flags", "message"),
    [
        (SMALL, "--memory 9 --device A", r"needs 10 of memory, but --memory is 9: A needs 10 \(pinned"),
        (TIED, "--memory 20 --device A", r"needs 35 .* B needs 20 \(tied to A\)"),
        (TIED, "--device A --server B", r"B is tied to C \(a lock\), C is tied to A \(a file\)"),
        (SMALL, "--device A --server A", "A cannot be on the server"),
        (SMALL, "--device AA", "no module 'AA'; did you mean A"),
        (SMALL, "--weights 1,2", "three numbers"),
        (SMALL, "--weights 1,nan,0", "three numbers"),
        (SMALL, "--memory=-1", "not a size"),
        (SMALL, "-o no/such/plan.json", "cannot write"),
        (b"{", "", "p.json is not JSON.*line 1"),
        (b'{"modules": {"A": {"size": 1}, "A": {"size": 2}}}', "", "'A' is given twice"),
        ([], "", "the profile must be an object"),
        ({"modules": {}}, "", "is empty"),
        ({"modules": {"A": {"cpu": 1}}}, "", "the module 'A' has no \"size\""),
        ({"modules": {"A": {"size": 1, "cpus": 1}}}, "", "unknown key 'cpus'"),
        *(
            ({"modules": {"A": {"size": bad}}}, "", "must be a number")
            for bad in (-1, "1", True, math.nan, 1e99)
        ),
        (SMALL | {"calls": [{"from": "A", "to": "Z"}]}, "", "call 1 names 'Z'"),
    ],
)
def test_bad_input_is_refused_with_its_cause(command, profile, flags, message):
    with pytest.raises(peerd.BadRequest, match=message):
        command(profile, *flags.split())


def test_a_profile_saved_on_windows_plans_the_same(command):
    saved = json.dumps(SMALL, indent=1).replace("\n", "\r\n").encode("utf-16")
    assert command(saved, "--device", "A") == command(SMALL, "--device", "A")


def test_memory_takes_a_unit(command):
    assert json.loads(command(SMALL, "--memory", "1.5MiB"))["memory"] == 3 * 2**19


def test_the_user_can_send_a_module_that_the_profiler_kept(command):
    kept = {"modules": {"A": {"size": 1, "cpu": 9, "device": "it uses files"}}}
    assert json.loads(command(kept))["device"] == ["A"]
    assert json.loads(command(kept, "--server", "A"))["server"] == ["A"]


def test_a_terminal_gets_a_table_with_the_saving(tmp_path):
    (tmp_path / "p.json").write_text(json.dumps(SMALL))
    screen, terminal = os.openpty()
    with open(screen, "rb", buffering=0) as screen, open(terminal, "wb") as terminal:
        words = [*OFFLOAD, "plan", "p.json", "--weights", "1,10,2", "--device", "A"]
        subprocess.run(words, cwd=tmp_path, stdout=terminal, check=True)
        text = b""
        while b"No split costs less" not in text:
            text += screen.read(4096)
    rows = [" ".join(line.split()) for line in text.decode().splitlines()]
    assert {"A device 10 5 pinned", "B server 20 500", "memory on the device 35 15 57.1%"} <= set(rows)


def test_names_stay_text_in_the_drawing_and_the_table(command, tmp_path):
    name = '<script>&"\x1b'
    profile = json.loads(json.dumps(SMALL).replace('"B"', json.dumps(name)))
    printed = command(profile, "--device", "A", "--weights", "1,10,2", "--svg", "plan.svg", "--table")
    texts = {text.text for text in ElementTree.parse(tmp_path / "plan.svg").iterfind(".//{*}text")}
    assert {"A", "C", '<script>&"\\x1b', "90 B, 3 calls"} <= texts
    assert "\x1b" not in printed


def test_merging_averages_the_runs_and_keeps_every_peak_and_tie(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    other = {
        "modules": {"A": {"size": 40, "cpu": 2, "version": "1"}, "D": {"size": 1, "cpu": 3}},
        "ties": [{"modules": ["A", "D"], "reason": "a file"}],
    }
    (tmp_path / "a").write_text(json.dumps(SMALL))
    (tmp_path / "b").write_text(json.dumps(other))
    cli.main(["merge", "-o", "ab", "a", "b"])
    cli.main(["merge", "-o", "aba", "ab", "a"])
    merged = json.loads((tmp_path / "aba").read_text())
    assert merged["modules"]["A"] == {"size": 40, "cpu": 4, "version": "1"}
    assert merged["calls"][0] == {"from": "A", "to": "B", "bytes": 60, "count": 2}
    assert (merged["ties"], merged["runs"]) == (other["ties"], 3)
    (tmp_path / "c").write_text(json.dumps(other).replace('"1"', '"2"'))
    with pytest.raises(peerd.BadRequest, match="different versions of A"):
        cli.main(["merge", "-o", "bc", "b", "c"])
