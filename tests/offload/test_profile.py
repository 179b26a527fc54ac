import json
import sys

import pytest

from tests.offload.harness import execute, offload, succeed

# Each module's source, and what the script does with it.
KNOTS = {
    "pure": ("def twice(x):\n    y = x\n    return y * 2", "for _ in range(7): pure.twice(b'x' * 10_000)"),
    "sorter": (
        "def sort(items):\n    alias = items\n    alias.sort()",
        "a = [2, 1]; sorter.sort(a); a.pop()",
    ),
    "constants": ("TABLE = {'a': [1]}", "print(constants.TABLE['a'])"),
    "shapes": ("class Box:\n    def __init__(self):\n        self.side = 2", "print(shapes.Box().side)"),
    "assigned": ("level = 0", "assigned.level = 3"),
    "mutated": ("seen = []", "from mutated import seen; seen.append(1)"),
    "rebound": ("n = 0\ndef bump():\n    global n\n    n += 1", "rebound.n; rebound.bump(); rebound.n"),
    "keeper": ("kept = []\ndef keep(x):\n    kept.append(x)", "a = []; keeper.keep(a); a.append(1)"),
    "given": ("def use(*files):\n    pass", "given.use(io.StringIO())"),
    "returner": ("import threading\ndef make():\n    return threading.Lock()", "returner.make()"),
    "stuffer": ("import io\ndef fill(x):\n    x.append(io.BytesIO())", "stuffer.fill([])"),
    "holder": ("import io\nclass H:\n    file = io.BytesIO()", "holder.H().file"),
    "base": ("class Base:\n    pass", "class Child(base.Base): pass"),
    "tuples": ("import typing\nclass P(typing.NamedTuple):\n    x: int", "tuples.P(1)"),
    "copied": ("class C:\n    pass", "copy.copy(copied.C())"),
    "awaited": ("async def work():\n    pass", "c = awaited.work(); list(c.__await__())"),
    "threaded": ("def work():\n    pass", "t = threading.Thread(target=threaded.work); t.start(); t.join()"),
    "rounding": ("import decimal", "import decimal; decimal.getcontext().prec = 3"),
    "starred": ("import os", "from starred import *"),
    "reader": ("def read():\n    open('main.py').close()", "reader.read()"),
    "looker": ("import pathlib\ndef look():\n    pathlib.Path('x').exists()", "looker.look()"),
    "typist": ("import sys\ndef read():\n    return sys.stdin.readline()", "print(typist.read())"),
    "settings": ("import os\nHOME = os.getenv('HOME')", ""),
    "dice": ("from random import random\ndef roll():\n    return random()", "dice.roll()"),
    "logger": ("import logging\ndef say():\n    logging.getLogger().debug('x')", "logger.say()"),
    "hungry": ("def eat():\n    return len(b'x' * 60_000_000)", "hungry.eat()"),
    "peckish": ("def eat():\n    return len(b'x' * 20_000_000)", "peckish.eat()"),
    "busy": (
        "import time\ndef spin():\n    end = time.process_time() + 0.2\n"
        "    while time.process_time() < end: pass",
        "",
    ),
    "manager": ("import busy\ndef delegate():\n    busy.spin()", "manager.delegate()"),
    "sole": ("import big_library", ""),
    "first": ("import common_library", ""),
    "second": ("import common_library", ""),
    "syntax": (
        "from __future__ import annotations\nimport math\n"
        "class K:\n    __p = 1\n    def f(k, x: math.nope = 0):\n"
        "        match x:\n            case math.pi: return k.__p, K.f.__annotations__",
        "print(syntax.K().f(3.141592653589793), sys.argv[1:], __name__)",
    ),
}
MB = 1_000_000


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("knots")
    lines = ["import copy, io, sys, threading", f"sys.path.append({str(folder / 'libraries')!r})"]
    for name, (source, use) in KNOTS.items():
        (folder / f"{name}.py").write_text(source)
        lines += [f"import {name}", use]
    (folder / "main.py").write_text("\n".join(lines))
    (folder / "libraries").mkdir()
    for name in ("big_library", "common_library"):
        (folder / "libraries" / f"{name}.py").write_text("TABLE = b'x' * len(bytes(10_000_000))")
    return folder


@pytest.fixture(scope="module")
def profiled(folder):
    return succeed("profile", "-o", "p.json", "--", "main.py", "--json", "--", "x", cwd=folder, input="typed")


@pytest.fixture(scope="module")
def profile(folder, profiled):
    return json.loads((folder / "p.json").read_text())


def test_the_program_runs_as_it_would_unprofiled(folder, profiled):
    plain = execute(sys.executable, "main.py", "--json", "--", "x", cwd=folder, input="typed")
    assert profiled.stdout == plain.stdout
    assert "typed" in plain.stdout
    assert "['--json', '--', 'x'] __main__" in plain.stdout


def test_the_programs_own_modules_are_listed_in_order_of_first_use(profile):
    assert list(profile["modules"]) == ["__main__", *KNOTS]


def test_calls_and_bytes_are_counted_for_each_pair(profile):
    (pure,) = (call for call in profile["calls"] if (call["from"], call["to"]) == ("__main__", "pure"))
    # Seven calls, the import, and looking the function up.
    assert pure["count"] == 9
    assert 7 * 30_000 < pure["bytes"] < 7 * 30_000 + 9 * 400


def test_cpu_time_goes_to_the_module_that_spent_it_and_not_to_its_caller(profile):
    assert profile["modules"]["busy"]["cpu"] >= 200 > profile["modules"]["manager"]["cpu"]


def test_each_modules_peak_memory_is_seen_even_after_a_higher_peak(profile):
    assert profile["modules"]["hungry"]["size"] == pytest.approx(60 * MB, rel=0.1)
    assert profile["modules"]["peckish"]["size"] == pytest.approx(20 * MB, rel=0.2)
    assert profile["modules"]["manager"]["size"] < 3 * MB


def test_a_library_counts_for_its_only_importer_or_once_for_several(profile):
    assert profile["modules"]["sole"]["size"] == pytest.approx(10 * MB, rel=0.3)
    assert profile["modules"]["first"]["size"] < 3 * MB
    assert profile["libraries"]["common_library"] == {
        "size": pytest.approx(10 * MB, rel=0.3),
        "modules": ["first", "second"],
    }


TIES = {
    "assigned": "shared mutable state: __main__ assigns to assigned.level",
    "mutated": "shared mutable state: mutated.seen changes",
    "rebound": "shared mutable state: rebound.n changes",
    "keeper": "an argument that keeper.keep keeps",
    "given": "given.use is given an object of class _io.StringIO",
    "returner": "returner.make returns an object of class _thread.lock",
    "stuffer": "stuffer.fill puts in its argument an object of class _io.BytesIO",
    "holder": "__main__ reads holder.H.file",
    "base": "__main__.Child inherits from base.Base",
    "tuples": "tuples.P, which is a kind of tuple",
    "copied": "copy.copy looks inside",
    "awaited": "__main__ awaits awaited.work",
    "threaded": "threaded.work is called in a thread",
    "rounding": "__main__ uses decimal.getcontext",
    "starred": "the module os",
}


@pytest.mark.parametrize("module", TIES)
def test_what_ties_two_modules_is_named(profile, profiled, module):
    (reason,) = (tie["reason"] for tie in profile["ties"] if tie["modules"] == ["__main__", module])
    assert TIES[module] in reason
    assert reason in profiled.stderr


def test_modules_that_use_the_host_are_kept_on_the_device(profile):
    assert {name: module["device"] for name, module in profile["modules"].items() if "device" in module} == {
        "__main__": "it is the script",
        "reader": "it uses files",
        "looker": "it uses files",
        "typist": "it reads standard input",
        "settings": "it uses environment variables",
        "dice": "it uses the global random generator",
        "logger": "it uses logging",
    }


def test_a_plan_moves_all_that_is_neither_tied_nor_kept(folder, profile):
    plan = json.loads(succeed("plan", "p.json", "--weights", "0,0,1", cwd=folder).stdout)
    kept = [name for name, module in profile["modules"].items() if "device" in module]
    assert plan["device"] == sorted([*TIES, *kept])


def test_a_failing_program_keeps_its_status_and_its_profile(tmp_path):
    (tmp_path / "main.py").write_text("import os; os.chdir('/'); {}['key']")
    done = offload("profile", "-o", "p.json", "--", "main.py", cwd=tmp_path)
    assert done.returncode == 1
    assert "KeyError: 'key'" in done.stderr
    assert "peerd_offload" not in done.stderr
    assert list(json.loads((tmp_path / "p.json").read_text())["modules"]) == ["__main__"]


def test_no_profile_is_written_if_the_program_stops_the_tracing(tmp_path):
    (tmp_path / "main.py").write_text("import sys; sys.settrace(None)")
    done = offload("profile", "-o", "p.json", "--", "main.py", cwd=tmp_path)
    assert (done.returncode, (tmp_path / "p.json").exists()) == (4, False)
    assert "tracing stopped" in done.stderr


def test_a_module_that_peerds_own_imports_would_hide_is_refused(tmp_path):
    (tmp_path / "main.py").write_text("import json")
    (tmp_path / "json.py").write_text("")
    done = offload("profile", "-o", tmp_path / "p.json", "--", tmp_path / "main.py")
    assert (done.returncode, "json.py has the name of a module" in done.stderr) == (2, True)
