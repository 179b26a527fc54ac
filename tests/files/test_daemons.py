"""Files on real daemons: the clients, peerctl, HTTP, and kill -9."""

import hashlib
import io
import json
import os
import pty
from random import Random

import pytest

import peerd
from peerd.client.files import put_all, save_all
from peerd.data.files import key_of
from tests.cli.conftest import peerctl  # noqa: F401
from tests.cli.shell import finish, read_screen
from tests.support.daemons import Daemons, wait_for
from tests.support.disks import MIB, overwrite, small_disk
from tests.support.slow_link import SlowLink
from tests.web.callers import Caller
from tests.web.test_javascript import needs_node, printed, start_node

DATA = Random(0).randbytes(2 * MIB + 12345)


@pytest.fixture(scope="module")
def pair():
    with Daemons() as daemons:
        yield daemons.chain("a", "b")


@pytest.fixture
def clients(pair):
    with peerd.connect(pair[0].socket) as a, peerd.connect(pair[1].socket) as b:
        yield a, b


def test_a_file_goes_with_its_tuple_and_can_be_read_anywhere(clients, tmp_path):
    a, b = clients
    (tmp_path / "talk.mp4").write_bytes(DATA)
    file = a.put_file(tmp_path / "talk.mp4")
    assert file == {"peerd.file": hashlib.sha256(DATA).hexdigest(), "size": len(DATA), "name": "talk.mp4"}
    a.out("video", file, host="b", wait=True)
    assert b.take("video", dict)[1] == file and b.status().file_bytes >= len(DATA)
    with b.open_file(file) as opened:
        opened.seek(-300_000, os.SEEK_END)
        assert opened.read(5) + opened.read() == DATA[-300_000:]
    b.save_file(file, tmp_path / "copy")
    assert (tmp_path / "copy").read_bytes() == DATA
    with pytest.raises(peerd.NotFound):
        b.save_file(file | {"size": 1}, tmp_path / "copy")
    assert (tmp_path / "copy").read_bytes() == DATA and len(os.listdir(tmp_path)) == 2


def test_a_saved_file_is_synced_whole_before_it_gets_its_name(clients, tmp_path, monkeypatch):
    path, synced, fsync = tmp_path / "copy", [], os.fsync

    def noting(descriptor):
        facts = os.fstat(descriptor)
        synced.append((facts.st_ino, facts.st_size, path.exists()))
        fsync(descriptor)

    file = clients[0].put_file(b"short enough for a buffer")
    monkeypatch.setattr(os, "fsync", noting)
    clients[0].save_file(file, path)
    folder = tmp_path.stat()
    assert synced == [(path.stat().st_ino, file["size"], False), (folder.st_ino, folder.st_size, True)]


async def test_the_async_client_puts_and_opens(pair):
    async with peerd.connect_async(pair[0].socket) as a, peerd.connect_async(pair[1].socket) as b:
        seen = []
        file = await a.put_file(io.BytesIO(DATA[::-1]), "x")
        async with b.open_file(file, progress=lambda done, total: seen.append(total)) as opened:
            assert await opened.read(3) + b"".join([part async for part in opened]) == DATA[::-1]
        assert set(seen) == {len(DATA)}


def test_a_values_files_get_safe_and_distinct_names(clients, tmp_path):
    a, b = clients
    files = [a.put_file(data, name) for data, name in [(b"1", "../x.txt"), (b"", "/x.txt"), (b"3", "..")]]
    saved = save_all(b, ("job", {"k": files}, files[0]), tmp_path)
    assert [path.name for _, path in saved] == ["x.txt", "x-2.txt", files[2]["peerd.file"][:16], "x.txt"]
    assert sorted(map(key_of, put_all(b, tmp_path))) == sorted(map(key_of, files))


def test_peerctl_attaches_and_gets(pair, peerctl, tmp_path):  # noqa: F811
    a, b = (peerctl(daemon.socket) for daemon in pair)
    [piped] = a("file", "put", "-", "--name", "../up.txt", input="piped")
    (tmp_path / "in.bin").write_bytes(DATA[1:])
    a("out", "--host", "b", "two", json.dumps(piped), "--attach", str(tmp_path / "in.bin"))
    taken = b.run("in", "two", "_", "_")[0]
    assert b("file", "get", "-", "-o", str(tmp_path), input=taken) == [
        f"{tmp_path}/up.txt",
        f"{tmp_path}/in-2.bin",
    ]
    assert (tmp_path / "in-2.bin").read_bytes() == DATA[1:]
    assert b.run("file", "get", key_of(piped))[0] == "piped"
    assert b.run("file", "read", key_of(piped), "--offset", "1", "--length", "3")[0] == "ipe"
    assert "no host in reach has" in b.refused("file", "get", "f" * 64 + "-1", status=4)
    assert "cannot read the file" in a.refused("out", "x", "--attach", str(tmp_path / "none"))


def test_http_puts_and_serves_ranges_but_never_a_page(pair):
    a, b = (Caller(daemon.socket) for daemon in pair)
    page = b"<script>alert(1)</script>" + DATA
    put = a.request("PUT", "/v1/files/page.html", page)
    file, place = json.loads(put.body)["file"], put.headers["Location"]
    assert file["peerd.file"] == hashlib.sha256(page).hexdigest() and place.endswith("/page.html")
    whole = b.request("GET", f"/v1/files/{key_of(file)}/..%2F%22x%0D%0AA:%20b.html")
    assert whole.body == page and whole.headers["Content-Type"] == "application/octet-stream"
    assert whole.headers["Content-Disposition"].startswith('attachment; filename="_x__A_ b.html"')
    assert (
        whole.headers["X-Content-Type-Options"] == "nosniff"
        and "sandbox" in whole.headers["Content-Security-Policy"]
    )
    for asked, part in [("5-300000", page[5:300_001]), ("-7", page[-7:]), (f"{len(page) - 2}-", page[-2:])]:
        response = b.request("GET", place, Range=f"bytes={asked}")
        assert (response.status, response.body) == (206, part)
    assert response.headers["Content-Range"] == f"bytes {len(page) - 2}-{len(page) - 1}/{len(page)}"
    assert b.request("GET", place, Range=f"bytes={len(page)}-").status == 416
    assert b.request("GET", place, **{"Range": "bytes=0-1", "If-Range": '"other"'}).body == page
    assert b.request("GET", place, **{"If-None-Match": whole.headers["ETag"]}).status == 304
    assert b.request("HEAD", place).headers["Content-Length"] == str(len(page))
    assert [b.request("GET", f"/v1/files/{path}").status for path in ("f" * 64 + "-1", "../x")] == [404, 404]
    assert a.request("PUT", "/v1/files/huge", **{"Content-Length": str(2**60)}).status == 429
    chunked = a.request("PUT", "/v1/files/c", iter([page[:9], page[9:]]))
    assert key_of(json.loads(chunked.body)["file"]) == key_of(file)


@needs_node
def test_javascript_puts_and_opens(pair):
    script = """
        const client = await peerd.connect();
        const bytes = Uint8Array.from({ length: 2_500_000 }, (_, at) => at % 251);
        const sources = [bytes, new Blob([bytes]), new Blob([bytes]).stream(), new Uint8Array()];
        const files = await Promise.all(sources.map((source) => client.putFile(source, { name: "n" })));
        const stream = await client.openFile(files[0], { start: 251, end: 2e6 });
        const part = await new Response(stream).arrayBuffer();
        console.log(JSON.stringify([files, Buffer.from(part).equals(bytes.subarray(251, 2e6))]));
        await client.close();
    """
    files, is_equal = printed(start_node(pair[0].socket, script))
    digest = hashlib.sha256(bytes(at % 251 for at in range(2_500_000))).hexdigest()
    assert [file["peerd.file"] for file in files] == [digest] * 3 + [
        hashlib.sha256().hexdigest()
    ] and is_equal


def test_a_transfer_resumes_after_kill_9_at_either_end_and_shows_a_bar(daemons, peerctl, tmp_path):  # noqa: F811
    data = Random(1).randbytes(12 * MIB)
    b = daemons.start("b")
    with SlowLink(b.address, 6 * MIB) as link:
        a = daemons.start("a", "--file-linger", "1", peers=[link])
        with peerd.connect(a.socket) as space:
            space.out("big", file := space.put_file(data), host="b")
        partial = b.state_dir / "files" / f"{key_of(file)}.partial"
        wait_for(lambda: partial.exists() and partial.stat().st_size > 2 * MIB)
        screen, terminal = pty.openpty()
        getting = peerctl(b.socket).start(
            "file", "get", key_of(file), "-o", tmp_path / "x", "--reconnect", stderr=terminal
        )
        os.close(terminal)
        assert b"[###" in read_screen(screen, until=b"% of 12.0 MiB")
        for victim in (a, b):
            size = partial.stat().st_size
            victim.kill()
            victim.start()
            wait_for(lambda size=size: partial.stat().st_size > size + MIB)
        read_screen(screen)
        os.close(screen)
        finish(getting)
        assert (tmp_path / "x").read_bytes() == data and link.bytes < 1.3 * len(data)
        wait_for(lambda: b.tuples() == [["big", file]] and not os.listdir(a.state_dir / "files"))


def test_a_full_disk_and_a_damaged_piece_get_clear_errors(daemons, peerctl, tmp_path):  # noqa: F811
    with small_disk(tmp_path / "disk", 80 * MIB) as disk:
        daemon = daemons.start("a", "--state-dir", disk / "state", "--max-file-bytes", "1G")
        with peerd.connect(daemon.socket) as space:
            space.out("kept", file := space.put_file(DATA))
            with pytest.raises(peerd.StorageError, match="make room"):
                space.put_file(bytes(20 * MIB))
            space.out("tuples still fit")
            overwrite(disk / "state" / "files" / key_of(file), MIB, b"rot")
            with pytest.raises(peerd.StorageError, match="damaged in the piece"):
                space.save_file(file, tmp_path / "x")
            assert "files are damaged" in finish(peerctl(daemon.socket).start("doctor"), 1)[0]
            space.put_file(DATA)
            assert space.open_file(file).read() == DATA and space.status().warnings == []
            assert os.listdir(disk / "state" / "files") == [key_of(file)]
        daemon.stop()


def test_files_can_be_removed_to_make_room_on_a_disk_that_refuses_tuples(daemons, tmp_path):
    with small_disk(tmp_path / "disk", 80 * MIB) as disk:
        daemon = daemons.start("a", "--state-dir", disk / "state")
        with peerd.connect(daemon.socket) as space:
            space.out("kept", file := space.put_file(DATA))
            with pytest.raises(OSError, match="No space"):
                (disk / "filler").write_bytes(bytes(80 * MIB))
            wait_for(lambda: not daemon.ask("out", tuple=["x" * 100_000])["ok"])
            space.take("kept", dict)
            daemon.call("file.remove", file=file)
            wait_for(lambda: not os.listdir(disk / "state" / "files"))
        daemon.stop()


def test_a_job_whose_file_is_damaged_everywhere_fails_with_the_reason(pair, clients, peerctl):  # noqa: F811
    a, _ = clients
    file = a.put_file(DATA[2:])
    overwrite(pair[0].state_dir / "files" / key_of(file), MIB + 1000, b"rot")
    a.out("spoilt", file)
    worker = peerctl(pair[1].socket).start("work", "--host", "a", "spoilt", "_", "--", "true")
    said = read_screen(worker.stderr.fileno(), until=b"sound copy").decode()
    assert "cannot write its files" in said and "is damaged on a" in said
    worker.terminate()
    worker.communicate()
    assert "files are damaged" in a.status().warnings[0]
    a.put_file(DATA[2:])
