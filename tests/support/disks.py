"""Real disks that fill, stall and get damaged. Mounting needs root; elsewhere the test is skipped."""

import errno
import os
import shutil
import subprocess
from contextlib import contextmanager

import pytest

MIB = 1024 * 1024


@contextmanager
def _mounted(path, *arguments):
    if os.geteuid() != 0:
        pytest.skip("mounting a disk needs root")
    path.mkdir(parents=True, exist_ok=True)
    result = subprocess.run(["mount", *arguments, path], capture_output=True, text=True)
    if result.returncode:
        pytest.skip(f"cannot mount here: {result.stderr.strip()}")
    try:
        yield path
    finally:
        subprocess.run(["umount", "--lazy", path], check=True)


def small_disk(path, size):
    """A file system of `size` bytes in memory."""
    return _mounted(path, "-t", "tmpfs", "-o", f"size={size}", "tmpfs")


@contextmanager
def ext4_disk(path, size):
    if shutil.which("mkfs.ext4") is None:
        pytest.skip("needs mkfs.ext4, from e2fsprogs")
    image = path.with_suffix(".img")
    with image.open("wb") as file:
        file.truncate(size)
    try:
        subprocess.run(["mkfs.ext4", "-q", "-m0", "-b4096", image], check=True)
        with _mounted(path, "-o", "loop", image):
            yield path
    finally:
        image.unlink()


def fill(disk, leave=0):
    """Takes all the room but `leave` bytes, as another program might. Delete the result to give it back."""
    path = disk / "filler"
    with path.open("ab", buffering=0) as file:
        for size in (MIB, 4096):
            try:
                while file.write(bytes(size)):
                    pass
            except OSError as error:
                assert error.errno == errno.ENOSPC
        file.truncate(max(0, file.tell() - leave))
    return path


@contextmanager
def frozen(disk):
    """Every write to an `ext4_disk` hangs. The thaw is another process's, so it comes even if we die."""
    script = 'fsfreeze -f "$0" && echo frozen && timeout 60 cat; fsfreeze -u "$0"'
    with subprocess.Popen(
        ["sh", "-c", script, disk], stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
    ) as freezer:
        if freezer.stdout.readline() != b"frozen\n":
            pytest.skip("cannot freeze a file system here")
        yield


def overwrite(path, offset, data):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


def snapshot(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir() if path.is_file()}
