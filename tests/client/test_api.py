"""The public names, their types, and the examples in the manual."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import peerd
from peerd.errors import PeerdError

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs" / "python.md").read_text()
EXAMPLES = re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL)


def test_every_public_name_loads_and_is_in_the_manual():
    for name in peerd.__all__:
        assert getattr(peerd, name) is not None
        assert re.search(rf"\b{name}\b", MANUAL), name
    assert {kind.__name__ for kind in PeerdError.__subclasses__()} < set(dir(peerd))
    with pytest.raises(AttributeError):
        _ = peerd.Connection


def test_every_method_is_in_the_manual():
    for kind in (peerd.Client, peerd.Agent, peerd.Lease, peerd.Lookup, peerd.Pipeline):
        for name in set(dir(kind)) - set(dir(tuple)):
            assert name.startswith("_") or re.search(rf"[`.]{name}\b", MANUAL), name


def test_the_manuals_examples_print_what_their_comments_say(daemon, blocking, monkeypatch, capsys):
    monkeypatch.setenv("PEERD_SOCKET", str(daemon.socket))
    assert EXAMPLES
    for example in EXAMPLES:
        exec(example, {"peerd": peerd, "space": blocking})
        assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*  # (.*)", example)


# mypy --strict reports an ignore that is not needed, so each one asserts that a mistake is caught.
TYPED = """
from typing import Any, assert_type
import peerd

with peerd.connect() as space:
    assert_type(space.take("a", int, timeout=1), peerd.Match)
    assert_type(space.status().name, str)
    assert_type(next(space.scan()), peerd.Stored)
    assert_type(next(space.watch("a", peerd.REST)).tuple, tuple[Any, ...])
    assert_type(space.agent("a").sync(peerd.Offer("g", 1)), peerd.Event)
    with space.lease("a", seconds=1) as job:
        assert_type(job, peerd.Lease)
        assert_type(job.ack(out=[("b", 1)]), None)
    for match in space.find("a"):
        assert_type(match.host, str)
    assert_type(space.submit("a", 1, group="g").id, str)
    assert_type(peerd.Worker(space).run(), None)
    assert_type(peerd.Worker(space).task(len)([]), int)
    assert_type(space.pipeline().take("a"), None)
    space.out("a", keep="forever")  # type: ignore[arg-type]
    space.take("a", timout=1)  # type: ignore[call-arg]
    space.lease("a")  # type: ignore[call-arg]
    space.status().nmae  # type: ignore[attr-defined]
    peerd.conect  # type: ignore[attr-defined]

async def main() -> None:
    assert_type(await peerd.connect_async(), peerd.AsyncClient)
    async with peerd.connect_async() as space:
        assert_type(await space.take("a", int), peerd.Match)
        async with space.lease("a", seconds=1) as job:
            assert_type(job, peerd.AsyncLease)
            await job.renew(1)
        async for event in space.follow_peers():
            assert_type(event, peerd.PeerEvent)
        assert_type(await space.submit("a"), peerd.JobFuture)
        await peerd.Worker(space).run()
        assert_type(space.find("a").missed, list[str])
        space.out("a")  # type: ignore[unused-coroutine]
"""


def test_users_type_checkers_see_exact_signatures(tmp_path):
    (tmp_path / "user.py").write_text(TYPED)
    command = [sys.executable, "-m", "mypy", "--strict", "--config-file=", str(tmp_path / "user.py")]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
