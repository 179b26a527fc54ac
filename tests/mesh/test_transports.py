import asyncio
import contextlib
import os
import random
import resource
import select
import socket
import struct
import threading

import pytest

from peerd import limits
from peerd.errors import BadRequest, Busy
from peerd.mesh.discovery.address_cache import AddressCache
from peerd.mesh.driver import check_address, check_listen
from peerd.mesh.transports import refusals
from tests.support.networks import on_both_loops, until

BULK = random.Random(1).randbytes(4 << 20)


def socket_of(end):
    return end.tunnel._carrier._socket


def while_the_loop_is_stuck(action):
    thread = threading.Thread(target=action)
    thread.start()
    thread.join()


def descriptors():
    return len(os.listdir("/dev/fd"))


@on_both_loops
async def test_bulk_data_arrives_whole_and_in_order_and_congestion_ends_with_drained(start):
    near, far = await (await start("a")).link(await start("b"))
    near.tunnel.write(BULK)
    near.tunnel.write(b"tail")
    assert near.tunnel.congested
    await until(lambda: len(far.data) >= len(BULK) + 4)
    assert far.data == BULK + b"tail"
    assert (near.tunnel.congested, near.drains) == (False, 1)


@on_both_loops
async def test_the_kernel_holds_little_ahead_of_a_poll(start):
    near, _ = await (await start("a")).link(await start("b"))
    written = 0
    while not near.tunnel.congested:
        near.tunnel.write(bytes(16384))
        written += 16384
    assert written < 512 * 1024


@on_both_loops
async def test_another_thread_can_write_while_the_loop_is_stuck(start):
    asyncio.get_running_loop().set_debug(True)
    near, far = await (await start("a")).link(await start("b"))
    while_the_loop_is_stuck(lambda: near.tunnel.write(b"poll"))
    assert select.select([socket_of(far)], [], [], 20)[0]
    while_the_loop_is_stuck(lambda: (near.tunnel.write(BULK), near.tunnel.write(b"poll")))
    await until(lambda: len(far.data) >= len(BULK) + 8)
    assert far.data == b"poll" + BULK + b"poll"


@on_both_loops
async def test_last_words_arrive_and_only_the_other_end_hears_closed(start):
    near, far = await (await start("a")).link(await start("b"))
    near.tunnel.write(b"bye")
    near.tunnel.close()
    near.tunnel.write(b"too late")
    await until(lambda: far.closes)
    assert (far.data, far.closes, near.closes) == (b"bye", 1, 0)


@on_both_loops
async def test_a_reset_is_reported_once_and_never_from_inside_a_write(start):
    a, b = await start("a"), await start("b")
    for backlog in (b"", BULK):
        near, far = await a.link(b)
        far.tunnel.write(backlog)
        near.tunnel.write(b"bye")
        socket_of(near).setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        near.tunnel.close()
        far.tunnel.write(b"poll")
        assert far.closes == 0
        await until(lambda far=far: far.closes)
        assert (far.data, far.closes) == (b"bye", 1)


@on_both_loops
async def test_links_that_come_and_go_leave_no_descriptors_or_tasks(start):
    a, b = await start("a"), await start("b")
    await a.link(b)
    await asyncio.gather(a.network._remembered.close(), b.network._remembered.close())
    before = descriptors(), len(asyncio.all_tasks())
    for turn in range(20):
        ends = await a.link(b)
        ends[turn % 2].tunnel.close()
        await until(lambda ends=ends: ends[0].closes + ends[1].closes)
    assert (descriptors(), len(asyncio.all_tasks())) == before


@on_both_loops
async def test_running_out_of_descriptors_is_logged_once_and_passes(start, caplog):
    a, b = await start("a"), await start("b")
    await asyncio.gather(a.network._remembered.close(), b.network._remembered.close())
    usual = resource.getrlimit(resource.RLIMIT_NOFILE)
    with socket.create_connection(b.endpoint), contextlib.ExitStack() as shortage:
        shortage.callback(resource.setrlimit, resource.RLIMIT_NOFILE, usual)
        resource.setrlimit(resource.RLIMIT_NOFILE, (3, usual[1]))
        assert "too many open files" in await a.fail_to_dial(b.address)
        await until(lambda: caplog.messages)
    await a.link(b)
    assert len(caplog.messages) == 1 and "ulimit -n" in caplog.messages[0]


@on_both_loops
async def test_each_failed_dial_gives_its_reason(start):
    a = await start("a")
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        assert "nothing listens there" in await a.fail_to_dial(f"127.0.0.1:{unused.getsockname()[1]}")
    assert "not a host name" in await a.fail_to_dial("no such\x1b:1")
    assert "no interface" in await a.fail_to_dial("[fe80::1%absent0]:1")


@on_both_loops
async def test_a_stuck_name_lookup_holds_up_nothing_and_is_not_repeated(start, monkeypatch):
    a, b = await start("a"), await start("b")
    release, asked = threading.Event(), []

    def stuck(host, *_, **__):
        asked.append(host)
        release.wait(30)
        raise socket.gaierror

    with monkeypatch.context() as patch:
        patch.setattr(socket, "getaddrinfo", stuck)
        patch.setattr(limits, "DIAL_CONNECT_SECONDS", 0.05)
        for _ in range(2):
            assert "looking up the name took too long" in await a.fail_to_dial("slow.invalid:1")
        await until(lambda: asked)
    await a.link(b)
    assert asked == ["slow.invalid"]
    asyncio.get_running_loop().call_later(0.05, release.set)
    monkeypatch.setattr(socket, "getaddrinfo", stuck)
    assert await a.fail_to_dial("slow.invalid:1") == "the name is not known"


@on_both_loops
async def test_a_name_is_reached_at_whichever_of_its_addresses_answers(start, monkeypatch):
    a, b = await start("a"), await start("b")
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        found = [(socket.AF_INET, 0, 0, "", target) for target in (unused.getsockname(), b.endpoint)]
        monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: found)
        near, _ = await a.link(b, "two.invalid:1")
    assert near.tunnel.address == "two.invalid:1"


@on_both_loops
async def test_a_free_port_is_the_same_after_a_restart_unless_it_was_taken(start):
    first = await start("a")
    await first.network.close()
    second = await start("a")
    assert second.address == first.address
    await second.network.close()
    with socket.create_server(first.endpoint):
        assert (await start("a")).address != first.address


@on_both_loops
async def test_a_port_that_is_taken_is_an_error_that_says_what_to_do(start):
    a = await start("a")
    with pytest.raises(Busy, match=f"cannot listen on {a.address}: .*--listen"):
        await start("b", listen=a.address)


@pytest.mark.parametrize(
    "content",
    [b"", b"[]", b"\xff", b'{"format": 1, "port": 1, "peers": {"x": 1}}', b'{"format": 2, "port": 1}'],
)
def test_damaged_hints_are_forgotten_with_a_warning(tmp_path, caplog, content):
    (tmp_path / "network.json").write_bytes(content)
    remembered = AddressCache(tmp_path)
    remembered.load()
    assert (remembered.port, remembered.peers, len(caplog.messages)) == (0, {}, 1)


async def test_a_peer_that_is_away_stays_remembered_until_another_has_its_address(tmp_path):
    away, moved, new = "a" * 16, "b" * 16, "c" * 16
    for peers in ({away: ["one:1"], moved: ["two:1"]}, {new: ["two:1"]}, None):
        remembered = AddressCache(tmp_path)
        remembered.load()
        if peers:
            remembered.add(peers)
        await remembered.close()
    assert remembered.peers == {away: ["one:1"], new: ["two:1"]}


def test_refusals_from_many_addresses_take_bounded_room_and_then_expire(caplog):
    time = 0.0
    table = refusals.Refusals(lambda: time)
    for number in range(1000):
        table.add(f"host{number}", "wrong_key", dialled=False)
    assert len(table.report()) == limits.REFUSAL_RECORDS
    assert len(caplog.messages) == limits.LOG_QUIET_LINES
    assert len(table.warnings()) == 1
    time += limits.REFUSAL_RECENT_SECONDS
    assert table.report() == table.warnings() == []


@pytest.mark.parametrize(
    ("check", "text", "spelling"),
    [
        (check_address, " kitchen.local ", "kitchen.local:7337"),
        (check_address, "10.0.0.2:80", "10.0.0.2:80"),
        (check_address, "[fe80::1%eth0]:7", "[fe80::1%eth0]:7"),
        (check_address, "[::1]", "[::1]:7337"),
        (check_listen, "127.0.0.1:0", "127.0.0.1:0"),
        (check_listen, ":0", ":0"),
        (check_listen, "8000", ":8000"),
    ],
)
def test_addresses_get_one_spelling(check, text, spelling):
    assert check(text) == spelling


@pytest.mark.parametrize(
    "text",
    [
        "",
        ":1",
        "a:0",
        "a:",
        "a:65536",
        "a:١",
        "fe80::1",
        "[a]:1",
        "7337",
        "10.0.1:1",
        "a b:1",
        "ftp://a:1",
        7,
    ],
)
def test_a_bad_address_is_refused_with_an_example(text):
    with pytest.raises(BadRequest, match="write it like"):
        check_address(text)
