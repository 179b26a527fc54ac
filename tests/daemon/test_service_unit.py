"""The daemon, run as the system unit says. No systemd runs: these tests play its part."""

import contextlib
import os
import re
import shlex
import shutil
import signal
import socket
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import peerd
from peerd.cli.commands import service
from peerd.daemon.settings import read_settings
from peerd.errors import BadRequest
from peerd.mesh.identity.tokens import read_token_file
from tests.support.daemons import PATIENCE_SECONDS, TOKEN, wait_for
from tests.support.namespaces import Lan

ACCOUNT = 61234
NOTEPAD = f"# the mesh at home\r\n{TOKEN}\r\n"
GUEST = 'specification Visit behaviour (move "pi"; out("visited"); exit) endspec'
# Runs a command with a scratch root's /run, /var/lib, groups and config, as the unit's user.
# The one capability lets it read a Python that is installed under /root.
ENTER = f"""
mount --bind "$0/run" /run && mount --bind "$0/var/lib" /var/lib &&
mount -t overlay overlay -o "lowerdir=$0/etc:/etc" /etc &&
exec strace -f -qq -o "$0/trace" setpriv --reuid={ACCOUNT} --regid={ACCOUNT} --clear-groups --no-new-privs \
    --inh-caps=+dac_read_search --ambient-caps=+dac_read_search "$@"
"""


def _values(key, user=False):
    return re.findall(rf"^{key}=(.*)", service._unit(user), re.MULTILINE)


def _credentials(directory, files):
    """What systemd passes on when the boot partition has `files`."""
    defaults = dict(line.split(":") for line in _values("SetCredential"))
    directory.mkdir(parents=True)
    for name, source in (line.split(":") for line in _values("LoadCredential")):
        # Without a default, a missing file would stop the service from starting.
        (directory / name).write_bytes(files.get(source, defaults[name].replace("\\n", "\n").encode()))
    return {"CREDENTIALS_DIRECTORY": str(directory), "PEERD_CONFIG": os.devnull}


@pytest.mark.parametrize(
    ("path", "encoding"),
    [
        ("/boot/firmware/peerd-key.txt", "utf-8-sig"),
        ("/boot/firmware/peerd-key.txt.txt", "utf-16"),
        ("/boot/peerd-key.txt", "utf-16-be"),
        ("/boot/peerd-key.txt.txt", "ascii"),
    ],
)
def test_a_key_saved_from_windows_on_the_boot_partition_is_the_key_file(tmp_path, path, encoding):
    variables = _credentials(tmp_path / "passed", {path: NOTEPAD.encode(encoding)})
    assert read_token_file(read_settings([], variables).key_file) == TOKEN


@pytest.mark.parametrize(
    "files", [{}, {"/boot/peerd-key.txt": b""}, {"/boot/peerd-key.txt": "\r\n".encode("utf-16")}]
)
def test_an_absent_or_blank_boot_key_is_ignored(tmp_path, files):
    assert read_settings([], _credentials(tmp_path / "passed", files)).key_file is None


def test_a_key_file_in_the_config_comes_before_the_boot_key(tmp_path):
    variables = _credentials(tmp_path / "passed", {"/boot/peerd-key.txt": NOTEPAD.encode()})
    (tmp_path / "c.toml").write_text('key-file = "mine"')
    assert read_settings(["--config", str(tmp_path / "c.toml")], variables).key_file == tmp_path / "mine"


def test_a_typo_in_the_boot_key_is_reported_with_its_file_and_line(tmp_path):
    variables = _credentials(tmp_path / "passed", {"/boot/firmware/peerd-key.txt": TOKEN[:-1].encode()})
    with pytest.raises(BadRequest, match=r"boot-firmware-peerd-key\.txt, line 1"):
        read_token_file(read_settings([], variables).key_file)


def test_the_user_unit_allows_what_the_system_unit_does():
    for key in ("Type", "WatchdogSec", "ExecReload", "RestrictAddressFamilies", "SystemCallFilter"):
        assert _values(key, user=True) == _values(key) != []


def _system_calls(names):
    for name in names:
        if name.startswith("@"):
            listed = subprocess.check_output(["systemd-analyze", "syscall-filter", name], text=True)
            yield from _system_calls(re.findall(r"^ +([@\w-]+)$", listed, re.MULTILINE))
        else:
            yield name


def _lay_out(root):
    for base, key in (("run", "RuntimeDirectory"), ("var/lib", "StateDirectory")):
        directory = root / base / _values(key)[0]
        directory.mkdir(parents=True)
        os.chown(directory, ACCOUNT, ACCOUNT)
    config = root / "etc" / _values("ConfigurationDirectory")[0] / "peerd.toml"
    config.parent.mkdir(parents=True)
    config.write_text('name = "pi"\naccept-agents = true\n')
    (root / "etc/group").write_text(f"{_values('Group')[0]}:x:{ACCOUNT}:\n")
    _credentials(root / "run/credentials", {"/boot/firmware/peerd-key.txt": NOTEPAD.encode("utf-16")})
    return config


@contextlib.contextmanager
def _running(root, host):
    """Yields the daemon's process id once it is ready, and ends with a clean stop."""
    env = dict(line.split("=") for line in _values("Environment")) | {
        "PATH": os.environ["PATH"],
        "NOTIFY_SOCKET": "/run/notify",
        "CREDENTIALS_DIRECTORY": "/run/credentials",
        "PYTHONDONTWRITEBYTECODE": "1",
    }
    command = [*host.prefix, "unshare", "--mount", "sh", "-c", ENTER, root]
    command += shlex.split(_values("ExecStart")[0].replace("%%", "%"))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(root / "run/notify"))
        (root / "run/notify").chmod(0o666)
        manager.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, 1)
        manager.settimeout(2 * PATIENCE_SECONDS)
        umask = int(_values("UMask")[0], 8)
        process = subprocess.Popen(command, env=env, cwd="/", umask=umask, start_new_session=True)
        try:
            assert manager.recv(4096).startswith(b"STATUS=starting")
            message, [(_, _, sender)], _, _ = manager.recvmsg(4096, 64)
            assert message.startswith(b"READY=1")
            yield (pid := int.from_bytes(sender[:4], sys.byteorder))
            os.kill(pid, signal.SIGTERM)
            assert process.wait(PATIENCE_SECONDS) == 0
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()


def _check_trace(trace):
    """Everything that the daemon and its children asked of the kernel is what the sandbox allows."""
    trace = trace[trace.index('"peerd.daemon"', trace.index('"peerd.daemon"') + 1) :]
    assert "certificates.py" in trace and "peerd.lotos.host" in trace
    calls = set(re.findall(r"^\d+ +(\w+)\(", trace, re.MULTILINE))
    assert "fsync" in calls and calls <= set(_system_calls(_values("SystemCallFilter")[0].split()))
    assert set(re.findall(r" socket(?:pair)?\((\w+)", trace)) == set(
        _values("RestrictAddressFamilies")[0].split()
    )
    written = re.findall(r' openat\(AT_FDCWD, "([^"]+)", O_(?:WRONLY|RDWR)', trace)
    assert {os.path.dirname(path) for path in written if path != os.devnull} == {
        "/run/peerd",
        "/var/lib/peerd",
    }


def test_the_system_service_joins_by_its_boot_key_reloads_and_stays_within_its_sandbox(daemons):
    if missing := [tool for tool in ("systemd-analyze", "strace", "setpriv") if not shutil.which(tool)]:
        pytest.skip(f"{' and '.join(missing)} must be installed")
    with Lan() as lan, tempfile.TemporaryDirectory(prefix="peerd-") as directory:
        root = Path(directory)
        config = _lay_out(root)
        laptop = daemons.start("laptop", namespace=lan.host().namespace)
        with _running(root, lan.host()) as pid, peerd.connect(root / "run/peerd/peerd.sock") as space:
            made = (root / "run/peerd/peerd.sock").stat()
            assert (stat.S_IMODE(made.st_mode), made.st_uid, made.st_gid) == (0o660, ACCOUNT, ACCOUNT)
            laptop.sees("pi")
            (root / "guest.lotos").write_text(GUEST)
            run = [sys.executable, "-m", "peerd.cli", "run", root / "guest.lotos", "--socket", laptop.socket]
            subprocess.run(run, check=True, timeout=PATIENCE_SECONDS)
            assert space.take("visited", timeout=PATIENCE_SECONDS) == ("visited",)
            with config.open("a") as file:
                file.write('group = "lab"\n')
            subprocess.run(shlex.split(_values("ExecReload")[0].replace("${MAINPID}", str(pid))), check=True)
            wait_for(lambda: space.status().group == "lab")
        laptop.stop()
        _check_trace((root / "trace").read_text(errors="replace"))
