"""`peerctl lock` on real daemons."""

import contextlib
import json
import os
import pty
import signal
import socket
import subprocess
import sys

import pytest

from peerd.cli.commands.lock import keeper
from peerd.client import clock, process_tree
from tests.cli.shell import PEERCTL, finish, next_value, read_screen
from tests.support.daemons import wait_for
from tests.web.callers import Caller

AMONG = ("--among", "a,b,c")
# It ignores SIGTERM, and so does a grandchild that has left its parent and its session. It prints both ids.
STUBBORN = (
    "sh",
    "-c",
    """trap '' TERM
    orphan=$(setsid sh -c 'sleep 100 >/dev/null 2>&1 & echo $!')
    echo "[$PEERD_FENCE, $$, $orphan, $PPID]"; exec sleep 100""",
)

needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux lets a process adopt orphans")


def is_alive(pid):
    try:
        with open(f"/proc/{pid}/stat") as file:
            return file.read().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def successor(ctl, name, pids):
    """Prints its fence, and fails if any of those processes is still running when it gets the lock."""
    checks = "".join(f"grep -qs '^State:.[^Z]' /proc/{pid}/status && exit 9; " for pid in pids)
    return ctl.start("lock", name, *AMONG, "--", "sh", "-c", f"{checks}echo $PEERD_FENCE")


def waiting(daemon):
    return [lock["name"] for lock in daemon.call("locks")["locks"] if lock["waiting"]]


def test_the_command_gets_the_fence_and_the_input_and_gives_its_status(trio, peerctl):
    ctl, line = peerctl(trio[0].socket), ("sh", "-c", 'read word; echo "[$PEERD_FENCE, $word]"; exit 7')
    [(first, word)] = ctl("lock", "status", *AMONG, "--", *line, input="5\n", status=7)
    [(second, _)] = ctl("lock", "status", *AMONG, "--timeout", "0", "--", *line, input="6\n", status=7)
    assert word == 5 and 0 < first < second
    ctl("lock", "status", *AMONG, "--", "sh", "-c", "kill -PIPE $$", status=128 + signal.SIGPIPE)
    assert "no such program" in ctl.refused("lock", "status", *AMONG, "--", "no-such-program")


def test_others_wait_or_are_refused_and_a_signal_reaches_the_command(trio, peerctl):
    a, b = peerctl(trio[0].socket), peerctl(trio[1].socket)
    script = "trap 'echo 2; exit 3' TERM; echo 1; while :; do sleep 0.05; done"
    holder = a.start("lock", "busy", *AMONG, "--", "sh", "-c", script)
    assert next_value(holder) == 1
    assert "another caller holds" in b.refused(
        "lock", "busy", *AMONG, "--timeout", "0", "--", "true", status=1
    )
    assert "must list the same hosts" in b.refused("lock", "busy", "--among", "a,b", "--", "true")
    [listed] = a("locks")
    assert listed["name"] == "busy" and listed["fence"] and 0 < listed["seconds"] <= 6
    holder.terminate()
    assert finish(holder, 3)[0] == "2\n"


def test_a_repeated_among_adds_hosts_and_a_long_wait_is_explained_at_a_terminal(trio, peerctl):
    screen, terminal = pty.openpty()
    words = [*PEERCTL, "lock", "typo", "--among", "a", "--among", "bb", "--", "true"]
    with subprocess.Popen(words, stderr=terminal, env=peerctl(trio[0].socket).env) as process:
        try:
            shown = read_screen(screen, until=b"\n")
            assert b"waiting: the lock 'typo' needs 2 of its 2 hosts, but host 'bb' is not" in shown
            process.send_signal(signal.SIGINT)
            assert process.wait(30) == -signal.SIGINT
        finally:
            process.kill()
            os.close(screen)
            os.close(terminal)


def test_the_command_can_read_the_terminal_and_is_ended_by_ctrl_c(trio, peerctl):
    screen, terminal = pty.openpty()
    take_terminal = "import os, sys; os.login_tty(0); os.execv(sys.argv[1], sys.argv[1:])"
    words = [
        *PEERCTL,
        "lock",
        "typed",
        *AMONG,
        "--",
        "sh",
        "-c",
        'read word; echo "got $word"; exec sleep 100',
    ]
    env = peerctl(trio[0].socket).env
    with subprocess.Popen([sys.executable, "-c", take_terminal, *words], stdin=terminal, env=env) as process:
        try:
            os.write(screen, b"it\n")
            read_screen(screen, until=b"got it")
            os.write(screen, b"\x03")
            assert process.wait(30) == -signal.SIGINT
        finally:
            process.kill()
            os.close(screen)
            os.close(terminal)


@needs_linux
def test_no_process_of_the_command_is_left_when_the_next_holder_starts(trio, peerctl):
    """Each fault has a lock of its own, so that they can all run out together."""
    a, b, c = trio
    faults = {
        "the daemon is frozen": lambda holder, pids: a.freeze(),
        "the daemon is frozen and peerctl is stopped": lambda holder, pids: holder.send_signal(
            signal.SIGSTOP
        ),
        "the daemon is frozen and the keeper is stopped": lambda holder, pids: os.kill(
            pids[2], signal.SIGSTOP
        ),
        "peerctl is killed": lambda holder, pids: holder.kill(),
        "the keeper is killed": lambda holder, pids: os.kill(pids[2], signal.SIGKILL),
        "the command ends": lambda holder, pids: os.kill(pids[0], signal.SIGKILL),
    }
    holders, pids, fences, successors = {}, {}, {}, {}
    for name in faults:
        holders[name] = peerctl((a if "frozen" in name else b).socket).start(
            "lock", name, *AMONG, "--", *STUBBORN
        )
        fences[name], *pids[name] = next_value(holders[name])
        assert all(map(is_alive, pids[name]))
        successors[name] = successor(peerctl(c.socket), name, pids[name][:2])
    wait_for(lambda: len(waiting(c)) == len(faults))
    try:
        for name, fault in faults.items():
            fault(holders[name], pids[name])
        for name in faults:
            assert int(finish(successors[name])[0]) > fences[name], name
    finally:
        a.thaw()
    for name, holder in holders.items():
        holder.send_signal(signal.SIGCONT)
        status = {"peerctl is killed": -signal.SIGKILL, "the command ends": 128 + signal.SIGKILL}.get(name, 4)
        errors = finish(holder, status)[1]
        assert ("the command was ended" in errors) == (status == 4), name
    for host in trio:
        host.sees(*set("abc") - {host.name})


@needs_linux
def test_a_waiter_takes_over_from_a_killed_host_and_grants_outlast_a_restart(trio, peerctl):
    a, b, c = trio
    holder = peerctl(a.socket).start("lock", "pump", *AMONG, "--", *STUBBORN)
    fence, *pids = next_value(holder)
    waiter = successor(peerctl(b.socket), "pump", pids)
    wait_for(lambda: waiting(b))
    wire = b.connect()
    kept = wire.send("lock", name="valve", among=["c"])
    wire.next(kept)
    c.kill()
    c.start()
    assert c.ask("lock", name="valve", among=["c"], timeout=0)["error"] == "timeout"
    b.sees("a", "c")
    a.kill()
    assert "the lock 'pump' was lost" in finish(holder, 4)[1]
    assert int(finish(waiter)[0]) > fence
    assert [lock["name"] for lock in wire.call("locks")["locks"] if lock["fence"]] == ["valve"]
    a.start().sees("b", "c")


@pytest.mark.parametrize(
    ("seconds", "number", "report"),
    [(-1, 0, (keeper.ENDED, 0)), (60, signal.SIGTERM, (keeper.EXITED, -signal.SIGTERM))],
    ids=["after the deadline", "after a signal"],
)
def test_the_keeper_does_not_start_the_command(seconds, number, report):
    line, far_end = socket.socketpair()
    with line, far_end:
        line.send(keeper.ORDER.pack(clock.now() + seconds, number, True))
        words = [sys.executable, "-m", keeper.__name__, str(far_end.fileno()), "echo", "started"]
        assert subprocess.check_output(words, pass_fds=[far_end.fileno()], timeout=30) == b""
        assert keeper.REPORT.unpack(line.recv(keeper.REPORT.size)) == report


def test_a_lock_over_http_lasts_as_long_as_its_response(trio):
    a, b, _ = trio
    fields = {"name": "web", "among": ["a", "b", "c"]}
    with contextlib.closing(Caller(a.socket).start("lock", **fields)) as http, http.getresponse() as response:
        assert json.loads(response.readline())["event"] == "held"
        assert Caller(b.socket).post("lock", **fields, timeout=0)[0] == 504
    with b.connect() as wire:
        assert wire.next(wire.send("lock", **fields))["event"] == "held"


@pytest.mark.skipif(
    not os.path.exists("/bin/ps") or sys.platform != "linux", reason="it compares ps with /proc"
)
def test_both_ways_to_list_processes_agree():
    own = (os.getpid(), os.getppid())
    assert own in set(process_tree.parents_from_ps()) and own in set(process_tree.parents_from_proc())
