"""A state directory that cannot be written: the daemon and `doctor` name the cause."""

import os
import shutil
import subprocess
from contextlib import contextmanager

import pytest

from peerd.cli.commands.doctor import daemon_stopped
from peerd.daemon.state_directory import faults
from peerd.errors import StorageError
from peerd.mesh.identity.keys import Identity
from peerd.statefile import replace_file
from tests.cli.shell import PEERCTL
from tests.support.daemons import PATIENCE_SECONDS
from tests.support.disks import MIB, ext4_disk, fill, small_disk
from tests.support.stores import SqliteRig

# Root without the right to ignore permissions. Another user might not be able to read the checkout.
POWERLESS = ["setpriv", "--bounding-set", "-dac_override,-dac_read_search,-fowner"]
STORE_FILES = ["space.db", "space.db-wal", "space.journal-0", "space.bookmark", "space.reserve"]
OTHER_FILES = ["identity.pem", "network.json", "key-file.used", "http-token"]

pytestmark = pytest.mark.skipif(
    os.geteuid() != 0 or not shutil.which("setpriv"), reason="needs root and setpriv"
)


def refusal(daemon):
    """The daemon's last words, and `doctor`'s."""
    assert daemon.launch().process.wait(PATIENCE_SECONDS) == 1
    command = [*daemon.prefix, *PEERCTL, "--socket", daemon.socket, "doctor", "--json"]
    doctor = subprocess.run([*command, "--state-dir", daemon.state_dir], capture_output=True, check=False)
    assert doctor.returncode == 1
    return daemon.log.splitlines()[-1], doctor.stdout.decode()


def problems(directory):
    found = daemon_stopped.examine(str(directory))
    return " ".join(each.message for each in found if each.status == "problem")


def remount(disk, options):
    subprocess.run(["mount", "-o", f"remount,{options}", disk], check=True)


@contextmanager
def marked(path, flag):
    subprocess.run(["chattr", f"+{flag}", path], check=True)
    try:
        yield
    finally:
        subprocess.run(["chattr", f"-{flag}", path], check=True)


def test_a_read_only_file_system_is_named_and_ownership_is_not_blamed(daemons):
    a = daemons.make("a")
    with small_disk(a.state_dir, 24 * MIB) as disk:
        a.start().stop()
        remount(disk, "ro")
        for words in refusal(a):
            assert "read-only file system" in words and "owner" not in words and "I/O" not in words
        a.state_dir = disk / "new" / "state"
        for words in refusal(a):
            assert f"{disk} is on a read-only file system" in words


def test_a_wrong_owner_and_a_wrong_mode_are_told_apart(daemons):
    a = daemons.start("a", prefix=POWERLESS)
    a.stop()
    file = a.state_dir / "space.db"
    file.chmod(0o400)
    for words in refusal(a):
        assert f"{file} has the mode 400" in words and f"chmod u+rw {file}" in words
    file.chmod(0o600)
    os.chown(a.state_dir / "identity.pem", 12345, -1)
    for words in refusal(a):
        assert "identity.pem belongs to another user (uid 12345)" in words


def test_root_is_told_of_files_that_the_directorys_owner_cannot_use(tmp_path):
    (tmp_path / "network.json").touch()
    assert "network.json" not in problems(tmp_path)
    os.chown(tmp_path, 12345, -1)
    assert "does not own network.json" in problems(tmp_path)


def test_each_file_that_is_immutable_or_append_only_is_named(daemons):
    a = daemons.make("a", "--http", "127.0.0.1:0")
    with ext4_disk(a.state_dir, 32 * MIB):
        a.start().call("out", tuple=["kept"])
        with marked(a.state_dir / "identity.pem", "i"):
            assert "identity.pem is marked immutable" in a.ask("rekey")["message"]
            assert "identity.pem is marked immutable" in str(a.status()["warnings"])
        assert a.status()["warnings"] == []
        a.kill()
        for name in ["", *STORE_FILES, *OTHER_FILES]:
            for flag, word in (("i", "immutable"), ("a", "append-only")):
                with marked(path := a.state_dir / name, flag):
                    [fault] = faults(a.state_dir)
                    assert f"{path} is marked {word}" in fault and fault in problems(a.state_dir)
        with marked(a.state_dir / "space.db", "i"):
            for words in refusal(a):
                assert "space.db is marked immutable" in words and "chattr -i" in words
        assert a.start().tuples() == [["kept"]]
        a.stop()


def test_a_store_that_turns_read_only_while_it_runs_says_why(tmp_path):
    with ext4_disk(tmp_path / "disk", 32 * MIB) as disk:
        rig = SqliteRig(disk / "state")
        store = rig.start()
        with marked(rig.log, "i"):
            store.insert(1, bytes(2 * MIB), None)
            assert not rig.commit()
            assert "space.db-wal is marked immutable" in store.warnings()[0]
        assert rig.run(3, lambda: store.writable)
        rig.stop()


def test_a_disk_with_no_room_and_one_with_no_inodes_are_told_apart(tmp_path):
    with small_disk(tmp_path / "disk", MIB) as disk:
        filler = fill(disk)
        with pytest.raises(OSError, match="the disk is full"):
            replace_file(disk / "network.json", b"{}")
        with pytest.raises(StorageError, match="the disk is full"):
            Identity(disk)
        filler.unlink()
        remount(disk, "size=32M,nr_inodes=1")
        with pytest.raises(StorageError, match="no inodes left"):
            SqliteRig(disk).start()
        assert "no inodes left" in problems(disk)
