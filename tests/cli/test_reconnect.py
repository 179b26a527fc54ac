"""`--reconnect`, with a daemon that comes late and is killed."""

import signal
import subprocess

import pytest

from peerd.api.ops import OPS
from peerd.cli.command_table import parser_for
from tests.cli.shell import finish, next_value, values
from tests.support.daemons import ANY, wait_for


@pytest.mark.parametrize("name", [*(op for op in OPS if "timeout" in OPS[op].fields), "scan", "room", "work"])
def test_every_command_that_waits_or_streams_has_the_flag(name):
    assert "--reconnect" in parser_for(name).flags


@pytest.mark.parametrize(
    "line", ["rd a", "sync --agent a g", "barrier b --parties 2", "recv t", "send t m", "work a -- true"]
)
def test_a_command_waits_for_the_daemon_only_within_its_timeout(no_daemon, line):
    name, *words = line.split()
    err = no_daemon.refused(name, "--reconnect", "--timeout", "50ms", *words, status=1)
    assert "waiting for the daemon: no daemon is running" in err


def test_ctrl_c_ends_the_wait_for_the_daemon(no_daemon):
    taker = no_daemon.start("in", "job", "--reconnect")
    assert b"waiting for the daemon" in taker.stderr.readline()
    taker.send_signal(signal.SIGINT)
    assert finish(taker, -signal.SIGINT) == ("", "")


def test_commands_start_before_the_daemon_and_outlive_it(peerctl, daemons):
    daemon = daemons.make()
    ctl = peerctl(daemon.socket)
    worker = ctl.start("work", "job", "_", "--reconnect", "--", "echo", "done")
    present = ctl.start("out", "here", "--keep", "connection", "--reconnect")
    taker = ctl.start("in", "later", "_", "--reconnect")
    finder = ctl.start("find", "/", "here", "--lifetime", "1h", "--reconnect")
    receiver = ctl.start("recv", "news", "--count", "1", "--reconnect")
    tethered = ctl.start("in", "mine", "--lease", "1h", "--tethered", "--reconnect")
    for process in (worker, present, taker, finder, receiver, tethered):
        assert b"waiting for the daemon" in process.stderr.readline()
    daemon.start().call("out", tuple=["mine"])
    assert next_value(tethered)["tuple"] == ["mine"]
    assert next_value(finder) == {"host": "a", "tuple": ["here"]}
    daemon.call("rd", pattern=["peerd.recv", "news", ANY])

    daemon.kill()
    assert next_value(finder)["gone"]
    assert "closed the connection" in finish(tethered, 3)[1]
    daemon.start().call("out", tuple=["later", {"$bytes": "AA=="}])
    assert values(finish(taker)[0]) == [["later", {"$bytes": "AA=="}]]
    assert next_value(finder) == {"host": "a", "tuple": ["here"]}
    ctl.run("send", "news", "back", "--reconnect")
    out, err = finish(receiver)
    assert out == "back\n" and "may be missed" in err and "the daemon is back" in err
    daemon.call("out", tuple=["job", 1])
    daemon.call("rd", pattern=["result", ["job", 1], "done"])
    assert sorted(fields[0] for fields in daemon.tuples() if fields[0] != "peerd.recv") == [
        "here",
        "mine",
        "result",
    ]


def test_a_load_stores_each_line_once_through_a_kill(peerctl, daemon, tmp_path):
    rows = [["row", number] for number in range(5000)]
    (tmp_path / "rows").write_text("".join(f'["row", {number}]\n' for _, number in rows))
    with open(tmp_path / "rows") as file:
        loader = peerctl(daemon.socket).start("out", "--stdin", "--reconnect", stdin=file)
    daemon.call("rd", pattern=["row", 600])
    daemon.kill()
    daemon.start()
    err = finish(loader)[1]
    assert "stored 5000 tuples" in err
    assert daemon.tuples() == rows


def test_a_load_says_which_lines_are_in_doubt(peerctl, daemon):
    words = ("out", "--stdin", "--reconnect", "--keep", "memory", "--host", "away", "--wait")
    loader = peerctl(daemon.socket).start(*words, stdin=subprocess.PIPE)
    loader.stdin.write(b'["row", 1]\n')
    wait_for(lambda: daemon.call("outbox")["tuples"])
    daemon.kill()
    daemon.start()
    assert "stored 0 tuples; unconfirmed: line 1;" in finish(loader, 3)[1]
