"""The default quota follows the cgroups above the process, and one that does not fit is pointed out."""

import os
import shutil
import signal
import subprocess

import pytest

from peerd.check import budget
from peerd.daemon.memory_bound import bound_bytes, default_quota, misfit
from peerd.limits import MIB
from peerd.memory import allowed_bytes
from tests.support.daemons import wait_for

MACHINE = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
V2 = "30 23 0:26 {top} {mount} rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = (
    "33 32 0:30 / {mount}/cpu rw - cgroup cgroup rw,cpu\n"
    "36 32 0:33 {top} {mount} rw - cgroup cgroup rw,memory\n"
    "42 32 0:39 / {mount}/unified rw - cgroup2 cgroup2 rw"
)
V1_LIMIT, V1_NONE = "memory.limit_in_bytes", 9223372036854771712
UNIT = "system.slice/peerd.service"


def pretend(directory, groups, mounts, top, files):
    """Files laid out as the kernel's are. The space in the mount's path is escaped as it would be."""
    mount = directory / "sys fs"
    for name, value in files.items():
        (mount / name).parent.mkdir(parents=True, exist_ok=True)
        (mount / name).write_text(f"{value}\n")
    (directory / "cgroup").write_text(groups + "\n")
    escaped = str(mount).replace(" ", "\\040")
    (directory / "mountinfo").write_text(
        "1 0 8:1 / / rw - ext4  rw\n" + mounts.format(top=top, mount=escaped)
    )


@pytest.mark.parametrize(
    ("groups", "mounts", "top", "files", "allowed"),
    [
        (f"0::/{UNIT}", V2, "/", {f"{UNIT}/memory.max": 150, f"{UNIT}/memory.high": "max"}, 150),
        (f"0::/{UNIT}", V2, "/", {f"{UNIT}/memory.max": 150, f"{UNIT}/memory.high": 120}, 120),
        (f"0::/{UNIT}", V2, "/", {f"{UNIT}/memory.max": 150, "system.slice/memory.max": 90}, 90),
        (f"0::/{UNIT}", V2, "/", {f"{UNIT}/memory.max": "max", "user.slice/memory.max": 90}, MACHINE),
        ("0::/", V2, "/", {"memory.max": 64}, 64),
        ("0::/../other", V2, "/", {"memory.max": 64, "../other/memory.max": 1}, 64),
        ("1:cpu:/x\n4:memory:/a/b:c\n0::/", V1, "/", {f"a/b:c/{V1_LIMIT}": 70, f"x/{V1_LIMIT}": 1}, 70),
        ("4:memory:/a/b", V1, "/", {f"a/b/{V1_LIMIT}": V1_NONE, f"a/{V1_LIMIT}": 80}, 80),
        ("4:memory:/docker/1/job", V1, "/docker/1", {V1_LIMIT: 99, f"job/{V1_LIMIT}": 50}, 50),
        ("4:memory:/a", V1, "/", {f"a/{V1_LIMIT}": V1_NONE}, MACHINE),
        ("noise", V2, "/", {}, MACHINE),
    ],
)
def test_the_least_limit_above_the_process_counts(tmp_path, groups, mounts, top, files, allowed):
    pretend(tmp_path, groups, mounts, top, files)
    assert allowed_bytes(tmp_path) == allowed


def test_with_no_cgroups_the_machines_memory_counts(tmp_path):
    assert allowed_bytes(tmp_path) == MACHINE


def test_the_default_quota_fits_wherever_any_can_and_the_warnings_advice_does_too():
    for memory in range(114 * MIB, 8192 * MIB, 7 * MIB):
        assert 40 * MIB + 1.25 * default_quota(memory) + 64 * MIB <= memory
        assert misfit(default_quota(memory), memory) is None
    assert [default_quota(size * MIB) // MIB for size in (64, 150, 512, 8192)] == [8, 36, 128, 1024]
    assert "set --max-bytes to 36M or less" in misfit(37 * MIB, 150 * MIB)
    assert bound_bytes(36 * MIB) <= 150 * MIB
    assert "set --max-bytes" not in misfit(8 * MIB, 64 * MIB)


def test_the_checker_takes_its_share_of_the_same_limit(monkeypatch):
    monkeypatch.setattr(budget, "allowed_bytes", lambda: 150 * MIB)
    assert budget.Budget().memory_bytes == 75 * MIB


def test_a_daemon_under_memory_max_lowers_its_quota_and_warns_of_a_larger_one(daemons):
    if not shutil.which("unshare") or subprocess.run(["unshare", "-m", "true"], check=False).returncode:
        pytest.skip("needs a mount namespace, in which the daemon sees other cgroups")
    here = daemons.directory
    pretend(here, f"0::/{UNIT}", V2, "/", {f"{UNIT}/memory.max": 150 * MIB})
    cover = 'for f in cgroup mountinfo; do mount --bind "$0/$f" /proc/$$/$f; done; exec "$@"'
    config = here / "peerd.toml"
    config.write_text("")
    daemon = daemons.start("a", "--config", config, prefix=["unshare", "-m", "sh", "-c", cover, here])
    assert daemon.status()["limits"]["bytes"] == 36 * MIB and daemon.status()["warnings"] == []
    config.write_text('max-bytes = "128M"')
    daemon.process.send_signal(signal.SIGHUP)
    [warning] = wait_for(lambda: daemon.status()["warnings"])
    assert "may use only 150 MiB" in warning and warning in daemon.log
