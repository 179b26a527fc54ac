"""Real daemons, through the socket, the Python clients, peerctl and the dashboard."""

import asyncio
import pickle
import re
import signal
import socket
import threading
from pathlib import Path

import pytest

import peerd
from tests.cli.shell import finish
from tests.support.browser import PHONE, expect
from tests.support.daemons import wait_for

VALUES = [None, True, 1.0, "é", b"\0", [], {"$any": True}, {"k": [{"$literal": None}]}]


def states(host):
    return host.call("channel.list")["channels"][0]["states"]


def test_a_fifo_keeps_its_order_and_contents_when_every_daemon_is_killed_as_the_sink_moves(daemons):
    a = daemons.start("a")
    b = daemons.start("b", peers=[a])
    a.sees("b")
    source, sink = a.call("channel.create", type="fifo", name="jobs")["ends"]
    wire = a.connect()
    for id in [wire.send("channel.write", end=source, value=value) for value in range(2000)]:
        assert wire.finish(id)["ok"]
    assert [b.call("channel.take", end=sink)["value"] for _ in range(2)] == [0, 1]
    wire.send("channel.move", end=sink, host="b")
    wait_for(lambda: b.call("inspect")["channels"]["ends"])
    for host in (a, b):
        host.kill()
    a.start()
    a.call("channel.write", end=source, value=2000)
    b.start()
    assert b.call("channel.create", type="fifo", name="jobs")["ends"] == [source, sink]
    wire = b.connect()
    takes = [wire.send("channel.take", end=sink) for _ in range(2, 2001)]
    assert [wire.finish(id)["value"] for id in takes] == list(range(2, 2001))
    assert wire.ask("channel.take", end=sink, timeout=0)["error"] == "timeout"


@pytest.mark.parametrize("where", [0, 1])
def test_a_value_whose_reply_is_never_written_is_still_the_next(hosts, where):
    a, _, c = hosts
    source, sink = a.call("channel.create", type="fifo")["ends"]
    for value in ("x" * 2_000_000, "second"):
        a.call("channel.write", end=source, value=value)
    stuck = hosts[where].connect()
    stuck.send("channel.take", end=sink)
    stuck.sock.recv(1, socket.MSG_PEEK)
    assert c.ask("channel.take", end=sink, timeout=0.1)["error"] == "timeout"
    stuck.close()
    assert [len(c.call("channel.take", end=sink)["value"]) for _ in range(2)] == [2_000_000, 6]


def test_a_client_that_stops_sending_gets_one_try_at_each_op(hosts):
    source, sink = hosts[0].call("channel.create", type="fifo")["ends"]
    for op, fields in [("write", {"end": source, "value": 1}), ("take", {"end": sink})]:
        with hosts[1].connect() as wire:
            ids = [wire.send(f"channel.{op}", **fields) for _ in range(2 if op == "write" else 3)]
            wire.sock.shutdown(socket.SHUT_WR)
            assert [wire.finish(id).get("error") for id in ids] == [None, None, "cancelled"][: len(ids)]


@pytest.mark.parametrize("type", ["fifo", "sync"])
def test_one_component_works_with_either_type_and_values_come_back_as_written(hosts, type):
    with peerd.connect(hosts[0].socket) as here, peerd.connect(hosts[2].socket) as there:
        source, sink = here.create_channel(type)
        here.out("end", sink, host="c")
        writer = threading.Thread(target=lambda: [source.write(value) for value in [*VALUES, source]])
        writer.start()
        with there.end(there.take("end", str)[1]) as end:
            taken = [end.take() for _ in VALUES]
            end.move("c")
            assert end.take() == source == pickle.loads(pickle.dumps(source))
            with pytest.raises(peerd.Busy):
                sink.take(timeout=0)
        writer.join()
        assert repr(taken) == repr(VALUES)
        assert [(it.type, it.hosts, it.states) for it in here.channels()] == [
            (type, ["a", "c"], ["free"] * 2)
        ]


async def test_a_value_that_comes_as_its_task_is_cancelled_goes_to_the_next_take(hosts, caplog):
    async with peerd.connect_async(hosts[0].socket) as space:
        source, sink = await space.create_channel("fifo")

        async def cancel_a_take():
            task = asyncio.create_task(sink.take())
            await asyncio.sleep(0)
            task.cancel()
            with pytest.raises(asyncio.CancelledError):
                await task

        await cancel_a_take()
        for value in range(3):
            await source.write(value)
        await cancel_a_take()
        async with sink:
            assert [await sink.take(), await sink.take()] == [0, 1]
        await cancel_a_take()
    assert "nobody claimed it: 2" in caplog.text


def test_peerctl_uses_a_channel_by_name_from_any_host(hosts, peerctl):
    a, b, c = (peerctl(host.socket) for host in hosts)
    [made] = a("channel", "create", "fifo", "--name", "my.jobs", "--capacity", "5")
    b("channel", "write", "my.jobs", "null")
    c("--json", "channel", "write", made["ends"][0], '{"n": -1}')
    a("channel", "move", "my.jobs.sink", "c")
    assert re.search(rb"my.jobs +fifo +2/5 +a +c\n", b.at_terminal("channel", "list"))
    holder = b.start("channel", "connect", "my.jobs.sink")
    wait_for(lambda: states(hosts[0])[1] == "connected")
    assert "another client" in a.refused("channel", "take", "my.jobs", "--timeout", "0", status=4)
    holder.send_signal(signal.SIGINT)
    finish(holder, -signal.SIGINT)
    assert a("channel", "take", "my.jobs") + c("channel", "take", "--end", "my.jobs.sink") == [
        None,
        {"n": -1},
    ]
    assert "say which end" in a.refused("channel", "move", "my.jobs", "b")
    assert "did you mean write?" in a.refused("channel", "wirte")
    c("channel", "destroy", "my.jobs")
    assert "no channel in reach" in a.refused("channel", "take", "my.jobs", status=4)


def test_the_manuals_example_prints_what_it_says(hosts, monkeypatch, capsys):
    manual = (Path(__file__).parents[2] / "docs" / "channels.md").read_text()
    monkeypatch.setenv("PEERD_SOCKET", str(hosts[0].socket))
    [example] = re.findall(r"```python\n(.*?)```", manual, re.DOTALL)
    exec(example, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*  # (.*)", example)


def test_the_dashboard_shows_each_channel_and_its_name_stays_text(hosts, browser):
    a, b, _ = hosts
    name = "<img src=x onerror=alert(1)>"
    source, sink = a.call("channel.create", type="fifo", capacity=3, name=name)["ends"]
    a.call("channel.create", type="sync")
    a.call("channel.move", end=sink, host="c")
    page = browser.open(b, **PHONE)
    page.get_by_role("navigation").get_by_role("link", name="Channels").click()
    with a.connect() as wire:
        wire.call("channel.connect", end=source)
        wire.call("channel.write", end=source, value=1)
        cells = page.locator("tbody tr").first.locator("td")
        expect(cells).to_have_text([f"{name}fifo", "a connectedsource", "c freesink", "1 of 3"])
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE["viewport"]["width"]
