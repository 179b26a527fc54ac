import os
import shutil
import subprocess

import pytest

from tests.cli.shell import PEERCTL, finish, values
from tests.support.daemons import wait_for
from tests.support.networks import OTHER_TOKEN
from tests.support.servers import Servers
from tests.support.sites import meet, network, open_site, start, warning

CHECKS = ["socket", "store", "files", "interfaces", "multicast", "keys", "peers"]
# Root without the right to ignore permissions. Another user might not be able to read the checkout.
POWERLESS = ["setpriv", "--bounding-set", "-dac_override,-dac_read_search"] if os.geteuid() == 0 else []


@pytest.fixture
def site():
    with open_site() as opened:
        yield opened


@pytest.fixture
def doctor(peerctl):
    """Runs it for a daemon, checks the exit status, and returns the messages of one status by check."""

    def run(daemon, *, prefix=(), show="problem"):
        env = peerctl(daemon.socket).env | {"XDG_CONFIG_HOME": str(daemon.directory)}
        command = [*prefix, *PEERCTL, "doctor", "--json", "--state-dir", daemon.state_dir]
        done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=60, check=False)
        findings = values(done.stdout)
        assert done.stderr == "" and findings
        assert done.returncode == any(finding["status"] == "problem" for finding in findings)
        found = {}
        for finding in findings:
            if finding["status"] == show:
                found[finding["check"]] = found.get(finding["check"], "") + finding["message"]
        return found

    return run


def test_a_healthy_mesh_passes_every_check(site, doctor):
    a, b = start(site.make("a"), site.make("b"))
    meet(a, b)
    wait_for(lambda: network(a)["heard"])
    passed = doctor(a, show="ok")
    assert list(passed) == CHECKS
    assert a.host.ip in passed["interfaces"] and a.id in passed["keys"]
    assert passed["peers"] == "1 host in reach: b"


def test_being_alone_is_no_problem_and_a_terminal_gets_wrapped_words(ctl):
    lines = ctl.at_terminal("doctor", columns=70).decode().splitlines()
    assert [line.split()[1] for line in lines[:-2] if line[0] != " "] == CHECKS
    assert lines[-1] == "found no problem" and max(map(len, lines)) <= 70
    assert "`peerctl invite` here" in " ".join(" ".join(lines).split())


def test_with_no_daemon_it_says_how_to_start_one_and_makes_no_file(daemons, doctor):
    daemon = daemons.make()
    assert "start one with `peerd" in doctor(daemon)["socket"]
    assert "no store yet" in doctor(daemon, show="ok")["store"]
    assert os.listdir(daemon.directory) == ["token"]


def test_with_no_daemon_it_finds_what_would_keep_one_from_starting(daemon, doctor):
    daemon.stop()
    assert daemon.id in doctor(daemon, show="ok")["keys"]
    (daemon.directory / "peerd").mkdir()
    (daemon.directory / "peerd/peerd.toml").write_text('nmae = "garage"')
    (daemon.state_dir / "identity.pem").write_text("garbled")
    with open(daemon.state_dir / "space.db", "r+b") as file:
        file.seek(60)
        file.write((99).to_bytes(4))
    problems = doctor(daemon)
    assert "did you mean name?" in problems["settings"]
    assert "newer peerd" in problems["store"]
    assert "Restore it" in problems["keys"]


def test_no_permission_names_the_group_to_join(daemon, doctor):
    if POWERLESS and not shutil.which("setpriv"):
        pytest.skip("as root, this test needs setpriv")
    daemon.socket.chmod(0)
    daemon.state_dir.chmod(0)
    problems = doctor(daemon, prefix=POWERLESS)
    daemon.state_dir.chmod(0o700)
    assert "usermod -aG peerd" in problems["socket"] and "has the mode 000" in problems["store"]


def test_a_frozen_daemon_does_not_freeze_the_doctor(daemon, peerctl):
    daemon.freeze()
    impatient = "import sys, peerd.cli.main as m, peerd.cli.session as s; s.CANCEL_WAIT_SECONDS = 0.1"
    command = [
        PEERCTL[0],
        "-c",
        f"{impatient}; sys.exit(m.main())",
        "doctor",
        "--state-dir",
        daemon.state_dir,
    ]
    process = subprocess.Popen(command, env=peerctl(daemon.socket).env, stdout=subprocess.PIPE)
    assert "has not answered" in values(finish(process, 1)[0])[0]["message"]


def test_a_wrong_key_is_named_on_both_hosts_and_the_advice_cures_it(daemons, daemon, doctor):
    stranger = daemons.start("b", peers=[daemon], token=OTHER_TOKEN)
    outside = doctor(stranger)
    assert list(outside) == ["keys"] and "`peerctl invite` there" in outside["keys"]
    warning(daemon, "another mesh key")
    assert "`peerctl invite` here" in doctor(daemon)["keys"]
    stranger.call("join", token=daemon.call("invite")["token"])
    meet(daemon, stranger, seconds=30)
    assert doctor(stranger) == doctor(daemon) == {}


def test_each_peer_that_refuses_is_named_and_an_empty_nats_server_is_only_a_note(daemons, doctor):
    pytest.importorskip("nats")
    with Servers() as servers:
        closed, server = f"127.0.0.1:{servers.port()}", servers.nats()
        daemon = daemons.start(peers=[closed, f"nats://pi:hunter2@{closed}", server.url])
        [(check, text)] = doctor(daemon).items()
        assert check == "peers" and "hunter2" not in text and server.url not in text
        assert f"--peer {closed} has no link: nothing listens there" in text
        assert f"--peer nats://{closed} has no link: connection refused" in text
        assert "the same token" in doctor(daemon, show="note")["peers"]


def test_a_damaged_store_is_reported_until_the_old_file_is_deleted(daemon, doctor):
    daemon.stop()
    with open(daemon.state_dir / "space.db", "r+b") as file:
        file.write(bytes(1024))
    assert "is damaged; start peerd" in doctor(daemon)["store"]
    problems = doctor(daemon.start())
    assert list(problems) == ["store"] and "space.db.damaged-1; delete it" in problems["store"]
    (daemon.state_dir / "space.db.damaged-1").unlink()
    assert doctor(daemon) == {}


def test_a_full_space_and_a_key_that_others_can_read_are_problems(daemons, doctor):
    daemon = daemons.start("a", "--max-tuples", "1")
    daemon.call("out", tuple=["only"])
    daemon.state_dir.chmod(0o755)
    (daemon.state_dir / "identity.pem").chmod(0o644)
    problems = doctor(daemon)
    assert "--max-tuples" in problems["store"] and "chmod 600" in problems["keys"]


def test_blocked_multicast_is_suspected_when_alone_and_named_once_a_peer_shows_it(site, doctor):
    a = site.make("a")
    b = site.make("b", peers=[a.host.ip])
    site.lan.block_multicast()
    assert "--peer" in doctor(a.start(), show="note")["multicast"]
    warning(b.start(), "multicast seems blocked")
    problems = doctor(b)
    assert list(problems) == ["multicast"] and "access point" in problems["multicast"]


def test_a_cloned_key_is_named_on_both_hosts(site, doctor):
    original, copy = site.make("original").start(), site.make("copy")
    copy.state_dir.mkdir()
    shutil.copy(original.state_dir / "identity.pem", copy.state_dir)
    for daemon in (copy.start(), original):
        warning(daemon, "same key")
        problems = doctor(daemon)
        assert list(problems) == ["keys"] and "peerd --reset-identity" in problems["keys"]


def test_a_firewall_between_members_and_a_missing_network_are_named(site, doctor):
    a, b = (site.make(name, host=site.lan.host(ipv6=False)) for name in "ab")
    unplugged = site.make("c", host=site.lan.host(ipv4=False, ipv6=False, plugged=False))
    for daemon in (a, b):
        daemon.host.filter("wall", "input", "tcp dport 7337 reject with tcp reset")
    start(a, b, unplugged)
    wait_for(lambda: any(dial["reason"] for dial in a.call("inspect")["dials"]))
    assert "firewall" in doctor(a)["peers"]
    assert "connect a cable" in doctor(unplugged)["interfaces"]
