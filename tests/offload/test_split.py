"""One program run whole and split, and what a reference does not allow."""

import json
import sys

import pytest

from tests.offload.harness import PROGRAMS, execute, offload, serving, write_plan
from tests.support.daemons import wait_for

ZOO = PROGRAMS / "zoo"
SCENES = [
    *("values", "packages", "objects", "operators", "enums", "iteration", "callbacks", "changed_arguments"),
    *("kept_containers", "module_globals", "exceptions", "printing", "freeing", "large_values"),
]


@pytest.fixture(scope="module")
def run(hosts, tmp_path_factory):
    pi, laptop = hosts
    path = tmp_path_factory.mktemp("zoo") / "plan.json"
    plan = write_plan(path, ["near", "shop.labels"], ["far", "shop", "shop.price"])
    with serving(laptop, plan, ZOO):
        yield lambda script, *words: offload("run", plan, "--", ZOO / script, *words, daemon=pi)


@pytest.fixture(scope="module")
def both(run):
    return execute(sys.executable, ZOO / "scenes.py", "word"), run("scenes.py", "word")


@pytest.mark.parametrize("scene", SCENES)
def test_a_split_program_prints_what_it_does_whole(both, scene):
    whole, split = (done.stdout.partition(f"== {scene}\n")[2].partition("== ")[0] for done in both)
    assert whole
    assert split == whole, both[1].stderr


def test_a_split_program_ends_as_it_does_whole(both):
    whole, split = both
    assert (split.returncode, split.stdout, split.stderr) == (0, whole.stdout, "far warns\n")


def test_a_run_leaves_no_tuple_behind(hosts, run):
    before = [host.tuples() for host in hosts]
    assert run("do.py", "far.same(1)").returncode == 0
    wait_for(lambda: all(t in old for host, old in zip(hosts, before, strict=True) for t in host.tuples()))


def test_an_uncaught_exception_shows_the_lines_of_both_sides(run):
    done = run("do.py", "far.apply(lambda: far.fail('zero'))")
    lines = done.stderr.splitlines()
    assert (done.returncode, lines[-1]) == (1, "ZeroDivisionError: division by zero")
    frames = [line for line in lines if line.startswith("  File")]
    assert [frame.split()[-1] for frame in frames] == ["<module>", "<module>", "apply", "<lambda>", "fail"]
    assert "far.py on laptop" in frames[-1]
    assert lines[-2].strip() == "return 1 / 0"


def test_the_servers_exit_status_and_an_unclosed_file_are_kept(run, tmp_path):
    code = f"file = open({str(tmp_path / 'out')!r}, 'w'); file.write('kept'); f = lambda: 0; far.fail('exit')"
    assert run("do.py", code).returncode == 9
    assert (tmp_path / "out").read_text() == "kept"


def test_both_sides_forget_what_the_program_has_dropped(run):
    code = """
for n in range(50):
    far.same([{"n": [n]}, far.Account(), lambda: 0])
    try:
        far.apply(lambda: far.parse("{"))
    except ValueError:
        pass
far.same(0), far.same(0)
tables = far._offload_session.tables
print(len(tables.shared), len(tables.exports), len(tables.references), far.count_living())
"""
    *tables, living = map(int, run("do.py", code).stdout.split()[-4:])
    assert max(tables) < 10
    assert living == 0


def test_a_refusal_that_the_server_swallows_still_fails_the_run(run):
    done = run("do.py", "far.quietly(far.setting); print('carried on')")
    assert (done.returncode, done.stdout.splitlines()[-1]) == (4, "carried on")
    assert "far cannot run on the server" in done.stderr


def test_a_shared_container_that_can_no_longer_cross_ends_the_run(run):
    done = run("do.py", "far.keep(items := []); items.append(sys.stdin); far.grow_kept()")
    assert done.returncode == 4
    assert "TextIOWrapper cannot cross" in done.stderr


CANNOT_SPLIT = {
    "far.same(io.BytesIO())": "_io.BytesIO cannot cross",
    "far.make_socket()": "socket.socket cannot cross",
    "far.Pair": "far.Pair, which is a kind of tuple",
    "far.same({far.Point(1, 2): 3})": "has its own __hash__",
    "exec('class Mine(far.Account): pass')": "Mine cannot inherit from far.Account",
    "setattr(far, 'LIMIT', 1)": "LIMIT of the module far cannot be changed",
    "copy.copy(account)": "cannot be read",
    "dataclasses.asdict(far.Point(1, 2))": "__dataclass_fields__",
    "in_thread('far.same(1)')": "only the main thread",
    "__import__('stranger')": "stranger is not in the plan",
    f"far.read_file({__file__!r})": "it uses files",
    "far.has_file('x')": "it uses files",
    "far.captured(lambda: print(1))": "redirected the output",
    "far.setting()": "environment variables",
    "far.read_line()": "standard input",
}
# Through the stand-ins, and then as bare requests, since the server must not rely on the device's manners.
ESCAPES = [
    *("far.os", "far.system", "far.sys", "far.__builtins__", "vars(far)", "far.same.__globals__"),
    *("far.same.__code__", "far.same.__closure__", "far.slow_square.__wrapped__"),
    *("account.__init__", "account.__reduce__", "far.squares(1).gi_frame"),
    *("far.apply(eval, '1')", "far.apply(getattr, 1, 'real')", "far.apply(str.format, '')", "leaked().maps"),
    "setattr(far.same, '__defaults__', (1,))",
    "setattr(far.Account, 'add', len)",
    "setattr(account, '__class__', far.Savings)",
    *(f"session.call('import', {name!r})" for name in ("os", "stranger", "near", "far.os")),
    *(
        f"session.call('get', {target}, {name!r})"
        for target, name in [
            ("account", "__class__"),
            *(("far.Account", name) for name in ("__subclasses__", "__mro__", "__bases__", "__dict__")),
            *(("far", name) for name in ("__dict__", "__loader__", "__spec__")),
            ("far.same", "__builtins__"),
            ("int", "__subclasses__"),
            ("''", "format"),
            ("leaked()", "maps"),
            ("KeyError()", "__traceback__"),
        ]
    ),
    *(
        f"session.call('method', {target}, {name!r}, ('__class__',), ())"
        for target, name in [
            *(("account", name) for name in ("__getattribute__", "__reduce_ex__", "__init__")),
            *(("far.Account", name) for name in ("mro", "__subclasses__")),
            *(("far", name) for name in ("system", "__getattribute__")),
            ("far.Colour", "_convert_"),
            ("far.Colour.RED", "_missing_"),
            ("squares", "__reduce__"),
            ("'{0}'", "format"),
            ("leaked()", "get"),
        ]
    ),
    "session.call('get', far.Account, 'mro')",
    "session.call('get', far.Colour, '_convert_')",
    "session.call('call', int, (), ())",
    "session.call('call', leaked(), (), ())",
    "session.call('set', leaked(), 'maps', 1)",
    "session.call('eval', '1')",
]


@pytest.fixture(scope="module")
def attempts(run):
    done = run("refusals.py", *CANNOT_SPLIT, *ESCAPES, "account.add(1).balance")
    assert done.returncode == 4, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


@pytest.mark.parametrize("code", CANNOT_SPLIT, ids=lambda code: code.partition("('/")[0])
def test_what_would_behave_differently_is_refused_with_its_cause(attempts, code):
    assert attempts[code].startswith("denied: ")
    assert CANNOT_SPLIT[code] in attempts[code]


@pytest.mark.parametrize("code", ESCAPES)
def test_a_reference_leads_to_nothing_outside_the_plan(attempts, code):
    assert attempts[code].startswith("denied: ")


def test_the_sides_stay_in_step_after_refusals(attempts):
    assert attempts["account.add(1).balance"] == "allowed: 1"


@pytest.mark.parametrize(
    "value",
    [
        ["n", "eval"],
        ["M", "os"],
        ["v", "subprocess.Popen", "true"],
        ["c", 0, "os.system"],
        ["y", 999],
        {"a": 1},
    ],
    ids=str,
)
def test_a_message_that_names_anything_else_ends_its_own_session(run, value):
    message = json.dumps({"call": ["t", None, "dir", value]}).encode()
    code = (
        f"m = far._offload_session.mailbox; m.send([({len(message)}).to_bytes(4), {message!r}]); m.receive()"
    )
    assert "Ended: cannot read a message from the device" in run("do.py", code).stderr
