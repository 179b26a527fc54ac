"""`peerctl check` as a process, with no daemon."""

import json
import os
import pty
import subprocess
import sys

import pytest

from peerd.check import frontends
from peerd.check.model import Options
from peerd.check.search import search
from peerd.errors import BadRequest
from tests.check.helpers import EXAMPLES, ROOT, model

COMMAND = [sys.executable, "-m", "peerd.cli", "check"]
ENDLESS = '<pnml><net><place id="p"/><transition id="t"/><arc source="t" target="p"/></net></pnml>'


def check(*words, typed=""):
    done = subprocess.run(
        [*COMMAND, *map(str, words)], cwd=EXAMPLES, input=typed, capture_output=True, text=True, timeout=120
    )
    return done.returncode, [json.loads(line) for line in done.stdout.splitlines()], done.stderr


def at_a_terminal(*words, typed=b"", until=None):
    """What the screen got, up to the end of the command or the first sight of `until`."""
    ours, theirs = pty.openpty()
    terminal = {"stdin": theirs, "stdout": theirs, "stderr": theirs, "env": os.environ | {"TERM": "xterm"}}
    with subprocess.Popen([*COMMAND, *map(str, words)], cwd=EXAMPLES, **terminal) as process:
        os.close(theirs)
        os.write(ours, typed)
        seen = b""
        try:
            while (until is None or until not in seen) and (more := os.read(ours, 4096)):
                seen += more
        except OSError:
            # Linux's way to say that the other side has closed.
            pass
        finally:
            process.kill()
            os.close(ours)
    return seen.decode().replace("\r\n", "\n")


@pytest.fixture
def endless(tmp_path):
    (tmp_path / "endless.XML").write_text(ENDLESS)
    return tmp_path / "endless.XML"


def test_no_deadlock_exits_0():
    status, [report], _ = check("meeting.cpn", "--set", "audience=4", "--no-symmetry", "--json")
    assert (status, report["states"], report["edges"]) == (0, 66, 157)
    assert (report["deadlock"], report["trace"], report["complete"]) == (False, None, True)


def test_a_deadlock_exits_1_with_its_trace_and_still_writes_every_file(tmp_path):
    files = [tmp_path / f"locks.{suffix}" for suffix in ("svg", "dot", "aut", "pnml")]
    status, [report], _ = check("locks.pnml", *(f"--write={file}" for file in files))
    assert (status, report["deadlock"], report["trace"]) == (1, True, ["a_locks_camera", "b_locks_disk"])
    assert [file.read_text()[:4] for file in files] == ["<svg", "digr", "des ", "<?xm"]


@pytest.mark.parametrize("limit", ["--max-states=1000", "--max-memory=1M"])
def test_a_limit_exits_4_with_no_verdict(endless, limit):
    status, [report], errors = check(endless, limit)
    assert (status, report["deadlock"], report["complete"]) == (4, None, False)
    assert "incomplete" in errors
    assert limit.partition("=")[0] in errors


def test_a_terminal_gets_words_and_never_no_deadlock_at_a_limit(endless):
    assert at_a_terminal("locks.pnml").endswith(
        "6 states, 8 edges\ndeadlock after 2 steps:\n  1. a_locks_camera\n  2. b_locks_disk\n"
        "stuck in: a_has_camera, b_has_disk\n"
    )
    screen = at_a_terminal(endless, "--max-states", 9)
    assert "incomplete" in screen
    assert "deadlock" not in screen


def test_a_long_search_shows_progress_at_a_terminal(endless):
    assert " waiting, " in at_a_terminal(endless, until=b" MiB")


def test_a_models_text_cannot_steer_the_terminal(tmp_path):
    (tmp_path / "a.pnml").write_text('<net><place id="a&#x9b;2J" initialMarking="1"/></net>')
    assert "stuck in: a\\x9b2J" in at_a_terminal(tmp_path / "a.pnml")


def test_bad_input_exits_2_with_the_place_and_the_source_line(tmp_path):
    file = tmp_path / "bad.channels"
    file.write_text("# first\n\tchannel c == sync\n")
    assert check(file) == (
        2,
        [],
        f"peerctl: {file}, line 2, column 13: expected a name, not '='\n"
        "peerctl:    channel c == sync\n"
        "peerctl:               ^\n",
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("missing.cpn", "cannot read missing.cpn"),
        ("../pyproject.toml", ".channels"),
        ("meeting.cpn --set audience", "NAME=VALUE"),
        ("meeting.cpn --concurrency", "need a .channels or PNML file"),
        ("meeting.cpn --write a.png", "must end in"),
        ("meeting.cpn --step --write a.dot", "does not go with --write"),
        ("meeting.cpn --max-memory 100", "500M"),
    ],
)
def test_bad_usage_exits_2(words, message):
    status, reports, errors = check(*words.split())
    assert (status, reports) == (2, [])
    assert message in errors


def test_writing_loses_neither_the_model_nor_an_earlier_picture(endless):
    assert check(endless, "--write", endless.with_suffix(".svg"), "--max-states=3")[0] == 4
    picture = endless.with_suffix(".svg").read_text()
    assert (
        "write a .dot file" in check(endless, "--write", endless.with_suffix(".svg"), "--max-states=999")[2]
    )
    assert endless.with_suffix(".svg").read_text() == picture
    endless.with_suffix(".pnml").symlink_to(endless)
    assert check(endless, "--write", endless.with_suffix(".pnml"))[0] == 2
    assert endless.read_text() == ENDLESS


def test_concurrency_is_reported_with_a_state_that_shows_it():
    _, [report], _ = check("lossy.channels", "--concurrency")
    assert report["concurrent"][0]["state"] == "sensor.start, display.start"
    assert [conflict["transitions"] for conflict in report["conflicts"]] == [["wire.notice", "wire.lose"]]
    assert [confusion["kind"] for confusion in report["confusions"]] == ["increasing"] * 2


@pytest.mark.parametrize(
    ("flag", "status", "equivalent"),
    [("--set=slots=3", 0, True), ("--set=slots=2", 1, False), ("--max-states=100", 4, None)],
)
def test_the_status_says_whether_two_systems_are_equivalent(flag, status, equivalent):
    seen, [report], _ = check("buffer.channels", "--equivalent", "relay.channels", flag)
    assert (seen, report["equivalent"]) == (status, equivalent)
    assert report["only_in"] == ("relay.channels" if equivalent is False else None)


def test_a_random_run_repeats_from_the_seed_that_it_prints():
    status, steps, errors = check("buffer.channels", "--random", 40)
    assert (status, len(steps)) == (0, 41)
    assert check("buffer.channels", "--random", 40, "--seed", errors.split()[2])[1] == steps


def test_a_random_run_stops_at_a_deadlock():
    status, steps, _ = check("exchange.channels", "--random", 40, "--seed", 1)
    assert (status, [step["deadlock"] for step in steps]) == (1, [False, False, True])


def test_steps_are_chosen_by_number_or_name_and_can_be_taken_back():
    status, steps, _ = check("locks.pnml", "--step", typed="2\nb\na_locks_camera\nb_locks_disk\n")
    assert [step["label"] for step in steps] == [None, "b_locks_disk", None, "a_locks_camera", "b_locks_disk"]
    assert status == 1


def test_a_slip_stops_a_script_but_not_a_person():
    assert check("locks.pnml", "--step", typed="7\n1\n")[0] == 2
    screen = at_a_terminal("locks.pnml", "--step", typed=b"7\n1\nq\n")
    assert "'7' is not possible here" in screen
    assert "step 1: a_locks_camera\n  in: disk, b_idle, a_has_camera\n  [1] a_locks_disk\n" in screen


def test_a_front_ends_own_flag_is_refused_for_other_kinds_of_file():
    with pytest.raises(BadRequest, match="--other does not apply"):
        frontends.load(str(EXAMPLES / "locks.pnml"), Options(flags={"--other": True}))


def test_coloured_nets_are_compared_token_by_token():
    status, [report], _ = check("meeting.cpn", "--set=audience=4", "--equivalent", "meeting.cpn")
    assert status == 1
    assert report["difference"][-1] == "listeners.question_start(y=listener4, z=listener4)"


def test_the_models_in_the_manual_are_free_of_deadlock():
    blocks = (ROOT / "docs" / "check-formats.md").read_text().split("```")[1::2]
    assert [
        search(model(kind, text)).deadlock for kind, text in zip(["cpn", "channels"], blocks, strict=True)
    ] == [False, False]
