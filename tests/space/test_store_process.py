"""The store on a real loop in a process of its own: killed in mid-write, and watched with strace."""

import random
import re
import shutil
import subprocess
import sys

import pytest

from tests.support.stores import SqliteRig

# Each batch moves a token from one row to the next, and is reported once it is committed.
WRITER = """
import asyncio, contextlib, os, pathlib, sys, time, types
from peerd.store.sqlite.store import SqliteStore

async def main(directory, fsync, count):
    loop = asyncio.get_running_loop()
    clock = types.SimpleNamespace(now=time.monotonic, call_later=loop.call_later, call_soon=loop.call_soon)
    store = SqliteStore(
        pathlib.Path(directory), clock, fsync=fsync, post=loop.call_soon_threadsafe,
        blocking=contextlib.nullcontext(),
    )
    first = max((rows.ids[-1] for rows in store.rows()), default=0) + 1
    for id in range(first, first + int(count)):
        store.delete(id - 1)
        store.insert(id, b"%08d" % id * (140_000 if id % 97 == 0 else 3000 if id % 2 else 3), None)
        store.set_record("token", "at", b"%d" % id)
        committed = loop.create_future()
        store.commit(committed.set_result)
        assert await committed
        os.write(1, b"%d\\n" % id)
        await asyncio.sleep(0)
    store.close()

os.write(2, b"%d\\n" % os.getpid())
asyncio.run(main(*sys.argv[1:]))
"""


@pytest.mark.parametrize("fsync", ["second", "always"])
def test_kill_9_in_mid_write_loses_no_commit_and_splits_no_batch(tmp_path, fsync):
    choose = random.Random(fsync)
    rig = SqliteRig(tmp_path / "state")
    for _ in range(4):
        command = [sys.executable, "-c", WRITER, rig.directory, fsync, "100000"]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as writer:
            try:
                lines = [writer.stdout.readline() for _ in range(choose.randrange(1, 400))]
            finally:
                writer.kill()
            reported = int([*lines, *writer.stdout][-1])
        store = rig.start()
        [(id, (body, _))] = rig.rows().items()
        assert id in (reported, reported + 1) and body.startswith(b"%08d" % id)
        assert list(store.records("token")) == [("at", b"%d" % id)]
        assert store.warnings() == []
        rig.stop()


@pytest.mark.parametrize("fsync", ["second", "always"])
def test_the_loop_never_syncs_and_writes_only_the_journal(tmp_path, fsync):
    if shutil.which("strace") is None:
        pytest.skip("needs strace")
    trace = tmp_path / "trace"
    strace = ["strace", "-f", "-y", "--seccomp-bpf", "-e", "trace=fsync,fdatasync,pwrite64", "-o", trace]
    command = [*strace, sys.executable, "-c", WRITER, tmp_path / "state", fsync, "300"]
    result = subprocess.run(command, capture_output=True, text=True)
    if "ptrace" in result.stderr.lower():
        pytest.skip("tracing is not allowed here")
    assert result.returncode == 0, result.stderr
    calls = re.findall(r"^(\d+) +(\w+)\(\d+<[^>]*/([^>]*)>", trace.read_text(), re.MULTILINE)
    synced = [name for _, call, name in calls if call != "pwrite64"]
    assert synced.count("space.db") > 3, "the load must cause checkpoints"
    on_loop = {(call, name[:-2]) for thread, call, name in calls if thread == result.stderr.strip()}
    assert on_loop == {("pwrite64", "space.journal")}
