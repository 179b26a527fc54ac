"""The space's commands on one host, and what they must never lose."""

import base64
import fcntl
import os
import signal
import struct
import subprocess
import termios

import pytest

from tests.cli.shell import PEERCTL, finish, next_value, values
from tests.support.daemons import wait_for

# More than a pipe holds, so that printing it blocks.
LARGE = ["large", "x" * 300_000]


def closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    return writer


def wait_until_printing(process):
    wait_for(lambda: struct.unpack("i", fcntl.ioctl(process.stdout, termios.FIONREAD, bytes(4)))[0])


def test_a_tuple_is_stored_read_and_taken(ctl, space):
    assert ctl.run("out", "temp", "kitchen", "21.5", "--ttl", "5m") == ("", "")
    assert ctl("rd", '("temp", ?str, ?float)') == [["temp", "kitchen", 21.5]]
    ctl.refused("in", "temp", "_", "?t:float", "--where", "t > 30", "--timeout", "0", status=1)
    assert ctl("in", "temp", "_", "?t:float", "--where", "t > 20", "--timeout", "2") == [
        ["temp", "kitchen", 21.5]
    ]
    assert space.tuples() == []
    assert space.status()["leases"] == 0


def test_socket_and_json_work_before_or_after_the_command(no_daemon, ctl):
    no_daemon("--socket", ctl.socket, "--json", "out", "a")
    assert no_daemon("rd", "a", "--json", f"--socket={ctl.socket}") == [["a"]]


def test_a_file_is_stored_as_bytes_whatever_its_name(ctl, space, tmp_path):
    name = os.fsencode(tmp_path) + b"/caf\xe9"
    with open(name, "wb") as file:
        file.write(bytes(range(256)))
    ctl("out", b"@" + name, "@-", input=b"\0")
    assert space.tuples() == [[{"$bytes": base64.b64encode(bytes(range(256))).decode()}, {"$bytes": "AA=="}]]


def test_the_c_locale_reads_and_writes_utf_8_and_other_bytes_are_refused(ctl):
    plain = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    ctl("out", "Küche".encode(), env=plain)
    assert ctl.run("scan", env=plain)[0] == '["Küche"]\n'
    assert "not UTF-8" in ctl.refused("out", b"K\xfcche")
    assert "not UTF-8" in ctl.refused("out", "a", "--host", b"K\xfcche", env=plain)


def test_scan_exits_1_only_when_a_pattern_matches_nothing(ctl, space):
    assert ctl("scan") == []
    for number in range(3):
        space.call("out", tuple=["n", number])
    assert ctl("scan", "n", "?n", "--where", "n > 0", "--limit", "1") == [["n", 1]]
    ctl.refused("scan", "m", "_", status=1)


def test_a_bad_guard_is_bad_input(ctl):
    assert "syntax error" in ctl.refused("rd", "?t", "--where", "t >")


def test_a_lease_outlives_the_command_and_is_renewed_released_and_acknowledged(ctl, space):
    space.call("out", tuple=["job", 1])
    (first,) = ctl("in", "job", "_", "--lease", "5m")
    assert (first["tuple"], first["deliveries"], space.tuples()) == (["job", 1], 1, [])
    ctl("renew", first["lease"], "10h")
    assert ctl("leases")[0]["seconds"] > 9 * 3600
    ctl("release", first["lease"])
    assert "take the tuple again" in ctl.refused("ack", first["lease"], status=4)
    (second,) = ctl("in", "job", "_", "--lease", "5m")
    ctl("ack", second["lease"], "--out", "(result, 42)", "--out", '["log"]')
    assert space.tuples() == [["result", 42], ["log"]]


def test_presence_and_a_tethered_lease_last_as_long_as_their_commands(ctl, space):
    present = ctl.start("out", "here", "--keep", "connection")
    holder = ctl.start("in", "here", "--lease", "1h", "--tethered")
    assert next_value(holder)["tuple"] == ["here"] and space.tuples() == []
    holder.stdout.close()
    wait_for(lambda: space.tuples() == [["here"]])
    present.send_signal(signal.SIGINT)
    wait_for(lambda: space.tuples() == [])


@pytest.mark.parametrize("lease", [[], ["--lease", "1h"]], ids=["plain", "leased"])
class TestATupleStaysInTheSpace:
    def test_when_the_pipe_is_closed_already(self, ctl, space, lease):
        space.call("out", tuple=["a"])
        assert ctl.run("in", "a", *lease, stdout=closed_pipe(), status=141) == ("", "")
        assert space.tuples() == [["a"]]

    @pytest.mark.parametrize("ending", ["pipe", signal.SIGINT, signal.SIGTERM], ids=str)
    def test_when_printing_is_cut_short(self, ctl, space, lease, ending):
        space.call("out", tuple=LARGE, max_deliveries=1)
        process = ctl.start("in", "large", "_", *lease)
        wait_until_printing(process)
        if ending == "pipe":
            process.stdout.close()
        else:
            process.send_signal(ending)
        assert process.wait() == (141 if ending == "pipe" else -ending)
        assert process.stderr.read() == b""
        assert space.tuples() == [LARGE]

    @pytest.mark.parametrize("redirect", [">/dev/full", ">&-"])
    def test_when_the_output_cannot_be_written(self, ctl, space, lease, redirect):
        space.call("out", tuple=["a"])
        command = ["sh", "-c", f'exec "$@" {redirect}', "sh", *PEERCTL, "in", "a", *lease]
        process = subprocess.Popen(command, env=ctl.env, stderr=subprocess.PIPE)
        assert "cannot write to standard output" in finish(process, 4)[1]
        assert space.tuples() == [["a"]]

    def test_when_ctrl_c_and_the_tuple_come_together(self, ctl, space, lease):
        process = ctl.start("in", "a", *lease)
        wait_for(lambda: space.stats()["waiters"])
        process.send_signal(signal.SIGSTOP)
        space.call("out", tuple=["a"])
        wait_for(lambda: space.tuples() == [])
        process.send_signal(signal.SIGINT)
        process.send_signal(signal.SIGCONT)
        assert finish(process, -signal.SIGINT) == ("", "")
        assert space.tuples() == [["a"]]


def test_a_taker_killed_while_printing_leaves_the_tuple(ctl, space):
    space.call("out", tuple=LARGE)
    process = ctl.start("in", "large", "_")
    wait_until_printing(process)
    process.kill()
    wait_for(lambda: space.tuples() == [LARGE])


def test_a_taker_renews_its_lease_while_a_slow_reader_catches_up(ctl, space):
    space.call("out", tuple=LARGE)
    process = ctl.start("in", "large", "_")
    wait_until_printing(process)
    renewals = space.call("inspect")["requests"].get("renew", 0)
    process.send_signal(signal.SIGALRM)
    wait_for(lambda: space.call("inspect")["requests"].get("renew", 0) > renewals)
    assert values(finish(process)[0]) == [LARGE]
    assert space.status()["leases"] == 0


def test_a_tuple_for_an_absent_host_is_listed_and_reclaimed(ctl):
    ctl("out", "--host", "garage", "door", "open")
    assert ctl("outbox") == [{"tuple": ["door", "open"], "host": "garage", "in_doubt": False}]
    assert ctl("reclaim", "--host", "garage", "door", "_") == [["door", "open"]]
    assert "peerctl outbox" in ctl.refused("reclaim", "garage", "door", "_", status=1)


def test_a_copying_lookup_is_listed_and_stopped(ctl):
    ctl("find", "/", "temp", "?t:int", "--where", "t > 30", "--copy", "--lifetime", "1h")
    [lookup] = ctl("lookups")
    assert (lookup["pattern"], lookup["where"]) == (["temp", {"$any": "int", "$as": "t"}], "t > 30")
    assert ctl("lookups", "--stop", lookup["lookup"]) == ctl("lookups") == []
    assert "peerctl lookups" in ctl.refused("lookups", "--stop", lookup["lookup"], status=4)


def test_reclaim_into_a_closed_pipe_loses_nothing(ctl, space):
    space.call("out", tuple=["door"], host="garage")
    ctl.run("reclaim", "garage", "door", stdout=closed_pipe(), status=141)
    assert [entry["tuple"] for entry in space.call("outbox")["tuples"]] == [["door"]]
    assert (
        "in this host's space"
        in ctl.run("reclaim", "garage", "door", "--force", stdout=closed_pipe(), status=141)[1]
    )
    assert (space.tuples(), space.call("outbox")["tuples"]) == ([["door"]], [])


def test_a_continuous_find_prints_at_once_and_ends_when_its_reader_does(ctl, space):
    process = ctl.start("find", "/", "printer", "_", "--lifetime", "1h")
    space.call("out", tuple=["printer", 1])
    assert next_value(process) == {"host": "a", "tuple": ["printer", 1]}
    space.call("in", pattern=["printer", 1])
    assert next_value(process) == {"host": "a", "tuple": ["printer", 1], "gone": True}
    process.stdout.close()
    assert (process.wait(), process.stderr.read()) == (141, b"")
