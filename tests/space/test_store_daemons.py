"""Faults of the disk and the date, as the user of a real daemon meets them."""

import select
import sqlite3
from contextlib import closing

from peerd import limits
from tests.support.daemons import ANY, PATIENCE_SECONDS, wait_for
from tests.support.dates import FakeDate
from tests.support.disks import MIB, ext4_disk, fill, frozen, overwrite, small_disk, snapshot


def warned(daemon, words):
    return any(words in warning for warning in daemon.status()["warnings"])


def test_the_disk_fills_and_out_is_refused_while_rd_and_in_go_on_until_there_is_room(daemons):
    a = daemons.make("a")
    with small_disk(a.state_dir, 24 * MIB) as disk:
        wire = a.start().connect()
        for n in range(3):
            wire.call("out", tuple=["job", n])
        filler = fill(disk)
        stored = 0
        while (reply := wire.ask("out", tuple=["photo", stored, "x" * 100_000]))["ok"]:
            stored += 1
        assert reply["error"] == "storage"
        assert warned(a, "the disk is full")
        assert wire.call("rd", pattern=["job", ANY])["tuple"] == ["job", 0]
        assert wire.call("in", pattern=["job", ANY])["tuple"] == ["job", 0]
        wire.call("ack", lease=wire.call("in", pattern=["job", ANY], lease=60)["lease"])
        wire.call("out", tuple=["note"], keep="memory")

        a.kill()
        fill(disk)
        a.start()
        assert a.tuples(pattern=["job", ANY]) == [["job", 2]]
        assert [photo[1] for photo in a.tuples(pattern=["photo", ANY, ANY])] == list(range(stored))
        assert a.ask("out", tuple=["more"])["error"] == "storage"
        a.call("in", pattern=["job", 2])

        filler.unlink()
        wait_for(lambda: a.ask("out", tuple=["more"])["ok"])
        assert not warned(a, "disk")
        a.stop()


def test_a_tuple_too_large_for_the_room_left_is_refused_and_smaller_ones_follow(daemons):
    a = daemons.make("a")
    with small_disk(a.state_dir, 20 * MIB):
        wire = a.start().connect("cbor")
        assert wire.ask("out", tuple=["film", bytes(15 * MIB)])["error"] == "storage"
        wait_for(lambda: wire.ask("out", tuple=["note"])["ok"])
        a.kill()
        assert a.start().tuples() == [["note"]]


def test_a_power_cut_damages_the_database_and_the_daemon_starts_with_the_rest_and_warns(daemon):
    tuples = [["reading", f"number {n:03}"] for n in range(300)]
    with daemon.connect() as wire:
        for fields in tuples:
            wire.call("out", tuple=fields)
    daemon.stop()
    file = daemon.state_dir / "space.db"
    overwrite(file, 0, bytes(4096))
    overwrite(file, file.read_bytes().index(b"number 150"), b"garbled")
    assert daemon.start().tuples() == tuples[:150] + tuples[151:]
    daemon.call("out", tuple=["new"])
    daemon.kill()
    assert daemon.start().status()["tuples"] == 300
    assert warned(daemon, "space.db.damaged-1")
    (daemon.state_dir / "space.db.damaged-1").unlink()
    assert not warned(daemon, "damaged")


def test_a_store_from_a_newer_version_stops_the_daemon_and_is_left_untouched(daemon):
    daemon.call("out", tuple=["precious"])
    daemon.stop()
    with closing(sqlite3.connect(daemon.state_dir / "space.db")) as database:
        database.execute("PRAGMA user_version = 1000")
    before = snapshot(daemon.state_dir)
    assert daemon.launch().process.wait(PATIENCE_SECONDS) != 0
    assert "newer peerd" in daemon.log and "upgrade peerd" in daemon.log
    assert snapshot(daemon.state_dir) == before


def test_the_disk_stalls_for_seconds_and_the_peer_never_reports_the_host_down(daemons):
    a = daemons.make("a")
    with ext4_disk(a.state_dir, 32 * MIB) as disk:
        b = daemons.start("b", peers=[a.start()])
        a.sees("b")
        b.sees("a")
        watcher, wire = b.connect(), a.connect()
        follow = watcher.start("peers", follow=True)
        with frozen(disk):
            out = wire.send("out", tuple=["patient"])
            answered, _, _ = select.select([wire.sock], [], [], limits.LINK_SILENCE_SECONDS + 2)
            assert not answered, "the disk must hold the commit up"
        assert wire.finish(out)["ok"]
        assert b.call("rd", pattern=["patient"], host="a")["tuple"] == ["patient"]
        watcher.call("cancel", request=follow)
        assert "down" not in [event["event"] for event in watcher.finish(follow).get("events", [])]
        a.stop()


def test_the_date_jumps_by_years_and_tuples_ttls_leases_and_links_stay_as_they_were(daemons, tmp_path):
    date = FakeDate(tmp_path)
    b = daemons.start("b")
    a = daemons.start("a", peers=[b], env=date.env)
    b.sees("a")
    watcher = b.connect()
    follow = watcher.start("peers", follow=True)
    a.call("out", tuple=["lasting"], ttl=3600)
    a.call("out", tuple=["job"])
    lease = a.call("in", pattern=["job"], lease=3600)["lease"]
    for days in (3650, -3650):
        a.call("out", tuple=["brief"], ttl=0.6)
        date.move(days)
        wait_for(lambda: ["brief"] not in a.tuples())
        assert a.tuples() == [["lasting"]]
        assert b.call("rd", pattern=[ANY], host="a")["tuple"] == ["lasting"]
    watcher.call("cancel", request=follow)
    assert "down" not in [event["event"] for event in watcher.finish(follow).get("events", [])]

    a.kill()
    date.move(30)
    assert a.start().tuples() == [["lasting"]]
    a.call("ack", lease=lease)
    b.sees("a")
