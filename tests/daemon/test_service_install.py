"""`peerctl service install`, into a scratch root."""

import os
import plistlib
import shutil
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from peerd.cli.commands import service
from peerd.cli.main import main

needs_systemd = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")


@pytest.fixture
def root(tmp_path, monkeypatch):
    (tmp_path / "etc").mkdir()
    monkeypatch.setattr(service, "_ROOT", tmp_path)
    # The Python that runs the tests may be in a home directory.
    monkeypatch.setattr(service, "_installation", lambda: [Path("/bin/sh")])
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))
    monkeypatch.delenv("SUDO_USER", raising=False)
    return tmp_path


@pytest.fixture
def unit(root):
    return root / "config/systemd/user/peerd.service"


@pytest.fixture
def install(root, capfd):
    def install(*flags, status=0):
        assert main(["service", "install", *flags]) == status
        return capfd.readouterr()

    return install


def _analyze(*arguments, runtime):
    env = os.environ | {"XDG_RUNTIME_DIR": str(runtime)}
    return subprocess.run(
        ["systemd-analyze", *arguments], env=env, capture_output=True, text=True, check=False
    )


@needs_systemd
@pytest.mark.parametrize("flags", [[], ["--user"]])
def test_systemd_accepts_each_unit_and_finds_a_program_with_an_awkward_path(
    install, root, monkeypatch, flags
):
    python = root / "my files" / "100%h ; küche #1" / "python"
    python.parent.mkdir(parents=True)
    monkeypatch.setattr(sys, "executable", str(python))
    (root / "peerd.service").write_text(install("--print", *flags).out)
    verify = ["verify", *flags, root / "peerd.service"]
    assert f"{python} is not executable" in _analyze(*verify, runtime=root).stderr
    python.symlink_to("/bin/sh")
    verdict = _analyze(*verify, runtime=root)
    # An unknown key or a bad value is only a warning.
    assert verdict.returncode == 0 and "peerd.service" not in verdict.stderr, verdict.stderr


@needs_systemd
def test_systemd_rates_the_system_unit_as_little_exposed(install, root):
    (root / "peerd.service").write_text(install("--print").out)
    rating = _analyze("security", "--offline=true", "--threshold=20", root / "peerd.service", runtime=root)
    assert rating.returncode == 0, rating.stdout + rating.stderr


@needs_systemd
@pytest.mark.skipif(os.geteuid() != 0, reason="adding a user needs root")
def test_a_system_install_writes_the_unit_adds_the_account_and_says_what_is_next(install, root):
    said = install().err
    unit = root / "etc/systemd/system/peerd.service"
    assert unit.read_text() == install("--print").out
    assert stat.S_IMODE(unit.stat().st_mode) == 0o644
    assert (root / "etc/passwd").read_text().startswith("peerd:")
    assert (root / "etc/group").read_text().startswith("peerd:")
    assert "sudo systemctl enable --now peerd" in said and "usermod -aG peerd" in said


def test_without_sysusers_it_explains_how_to_add_the_account(install, monkeypatch):
    monkeypatch.setenv("PATH", "/nonexistent")
    assert "sudo useradd --system --user-group" in install().err


def test_printing_changes_nothing(install, root):
    assert "User=peerd" in install("--print").out
    assert "WantedBy=default.target" in install("--print", "--user").out
    assert list(root.rglob("*")) == [root / "etc"]


def test_an_unedited_unit_follows_the_installation(install, unit, monkeypatch):
    assert "systemctl --user enable --now peerd" in install("--user").err
    assert "up to date" in install("--user").err
    monkeypatch.setattr(sys, "executable", "/opt/new/bin/python")
    assert "systemctl --user restart peerd" in install("--user").err
    assert '\nExecStart="/opt/new/bin/python" -P -m peerd.daemon\n' in unit.read_text()
    assert list(unit.parent.iterdir()) == [unit]


def test_an_edited_unit_is_replaced_only_by_force_and_every_copy_is_kept(install, unit):
    install("--user")
    original = unit.read_bytes()
    edits = [original.replace(b"RestartSec=5", b"RestartSec=9"), b"# f\xfcr mich\n", b""]
    for edited in edits:
        unit.write_bytes(edited)
        assert "--force" in install("--user", status=4).err
        assert unit.read_bytes() == edited
        install("--user", "--force")
        assert unit.read_bytes() == original
    assert [copy.read_bytes() for copy in sorted(unit.parent.glob("*.old-*"))] == edits


@pytest.mark.parametrize("target", [os.devnull, "/nonexistent"])
def test_a_masked_or_linked_unit_counts_as_edited(install, unit, target):
    unit.parent.mkdir(parents=True)
    unit.symlink_to(target)
    install("--user", status=4)
    install("--user", "--force")
    assert not unit.is_symlink() and os.readlink(f"{unit}.old-1") == target


@pytest.mark.parametrize(
    "place", ["/home/pi/venv/bin/python", "/root/.pyenv/lib/os.py", "/tmp/venv/bin/python"]
)
def test_an_installation_that_the_system_service_cannot_see_is_refused(install, root, monkeypatch, place):
    monkeypatch.setattr(service, "_installation", lambda: [Path("/bin/sh"), Path(place)])
    said = install(status=4).err
    assert place in said and "--user" in said and "venv /opt/peerd" in said
    assert list((root / "etc").iterdir()) == []
    assert "would not start" in install("--print").err
    install("--user")


def test_an_installation_that_only_its_owner_can_read_is_refused(install, monkeypatch):
    monkeypatch.setattr(service, "_HIDDEN", ())
    with tempfile.TemporaryDirectory(dir="/tmp") as private:
        monkeypatch.setattr(service, "_installation", lambda: [Path(private)])
        assert f"may not read {private};" in install(status=4).err
        os.chmod(private, 0o755)
        assert install("--print").err == ""


def test_the_python_behind_a_virtual_environment_counts_as_part_of_it(tmp_path, monkeypatch):
    (tmp_path / "python").symlink_to("/home/pi/.pyenv/python")
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    assert Path("/home/pi/.pyenv/python").resolve() in service._installation()


@pytest.mark.parametrize("name", ["o'x", 'a"b', "a\\b", "${x}", "a\nUser=root", "\udcff"])
def test_a_path_that_systemd_cannot_run_is_refused(install, unit, monkeypatch, name):
    monkeypatch.setattr(sys, "executable", f"/opt/{name}/python")
    assert "plainer name" in install("--user", status=2).err
    assert not unit.exists()


def test_sudo_with_user_is_refused(install, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    monkeypatch.setenv("SUDO_USER", "pi")
    assert "without sudo" in install("--user", status=2).err


def test_a_place_that_cannot_be_written_is_named(install, root):
    (root / "config").touch()
    assert f"cannot write {root}/config/" in install("--user", status=4).err


def test_the_launchd_file_keeps_an_awkward_path(install, monkeypatch):
    monkeypatch.setattr(sys, "executable", "/Users/o'x/R&D <1>/python")
    agent = plistlib.loads(install("--print", "--launchd").out.encode())
    assert agent["ProgramArguments"] == [sys.executable, "-P", "-m", "peerd.daemon"]
    assert "--print --launchd >" in install("--launchd", status=2).err
