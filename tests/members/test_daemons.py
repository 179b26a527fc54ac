"""Real daemons, with real TLS and the process that does the cryptography."""

import asyncio
import contextlib
import http.client
import json
import subprocess
import sys
from pathlib import Path

import pytest

import peerd
from peerd.mesh.identity.keys import reset_identity
from tests.cli.conftest import peerctl  # noqa: F401
from tests.cli.shell import finish, values
from tests.support.daemons import ANY, TOKEN, wait_for
from tests.support.servers import Servers
from tests.support.sites import meet, open_site, start, warning
from tests.web.test_javascript import needs_node, printed, start_node

ROGUE = [sys.executable, Path(__file__).with_name("rogue_guest.py")]
# The promise: hosts that can be reached drop an expelled one this soon.
DROP_SECONDS = 5


def pair(inviter, joiner, role="member"):
    wire = inviter.connect()
    request = wire.send("pair", role=role)
    joiner.call("join", token=wire.next(request)["code"])
    assert wire.finish(request)["host_id"] == joiner.id


def roles(daemon):
    return {host["name"]: host["role"] for host in daemon.call("members")["members"]}


def test_a_lost_laptop_is_expelled_with_peerctl_while_another_admin_is_away(daemons, peerctl):  # noqa: F811
    hall = daemons.start("hall")
    garage = daemons.start("garage", peers=[f"ws://{hall.address}"], token=None)
    pairing = peerctl(hall.socket).start("pair")
    peerctl(garage.socket).run("join", *pairing.stdout.readline().decode().split("-"))
    finish(pairing)
    laptop, cabin = (daemons.start(name, peers=[hall, garage]) for name in ("laptop", "cabin"))
    for daemon in (hall, garage):
        wait_for(
            lambda it=daemon: (
                roles(it) == dict.fromkeys(("hall", "laptop", "cabin"), "admin") | {"garage": "member"}
            )
        )
    cabin.stop()
    ctl = peerctl(hall.socket)
    assert "did you mean garage?" in ctl.run("out", "door", "--host", "garge")[1]
    assert "no host in reach is in the group 'temp'" in ctl.run("find", "temp", "_", "_", status=1)[1]
    assert "commas" in ctl.run("expel", "laptop", "--stay", "cabin", "garage", status=2)[1]
    assert "the new one goes to cabin, hall" in ctl.run("expel", "laptop", "--stay", "cabin,garage")[1]
    garage.sees("hall", seconds=DROP_SECONDS)
    token = hall.call("invite")["token"]
    assert token != TOKEN and not [
        it for it in (token, TOKEN) if it in (garage.state_dir / "identity.pem").read_text()
    ]
    assert [(it["name"], it["reachable"]) for it in values(ctl.run("members")[0])][1:] == [
        ("garage", True),
        ("cabin", False),
    ]
    warning(laptop, "this host was expelled")

    # The thief tries a new id. The admin that was away meets only a member, whose daemon has restarted.
    hall.stop()
    for daemon in (laptop, garage):
        daemon.kill()
    reset_identity(laptop.state_dir)
    (cabin.state_dir / "key-file.used").unlink()
    for daemon in (garage, laptop):
        daemon.start()
    warning(laptop, "left out")
    cabin.start().sees("garage")
    assert cabin.call("invite")["token"] == token and laptop.peers() == {}
    assert not [text for text in garage.status()["warnings"] if "another mesh key" in text]

    # Its key file still has the old token.
    cabin.kill()
    (cabin.state_dir / "key-file.used").unlink()
    assert cabin.start().call("invite")["token"] == token and "the key file is ignored" in cabin.log
    assert cabin.ask("join", token=TOKEN)["error"] == "denied"
    garage.call("join", token=token)
    wait_for(lambda: roles(cabin) == dict.fromkeys(("hall", "garage", "cabin"), "admin"))


def test_a_guest_whose_daemon_skips_its_checks_can_still_only_read(daemons, tmp_path):
    hall, garage = daemons.chain("hall", "garage")
    visitor = daemons.start("visitor", peers=[hall], token=None, prefix=ROGUE)
    pair(hall, visitor, "guest")
    visitor.sees("hall", "garage")
    ran = tmp_path / "ran"
    work = [sys.executable, "-m", "peerd.cli", "work", "job", "_", "--group", "/", "--socket", garage.socket]
    with subprocess.Popen([*work, "--", "touch", ran]) as worker:
        try:
            wait_for(lambda: hall.stats()["waiters"])
            wire, asked = visitor.connect(), []
            for host in (hall, garage):
                host.call("out", tuple=["mine"])
                host.connect().start("advertise", agent="a", gates=["g"])
                asked += [
                    wire.send("in", pattern=["mine"], host=host.name, timeout=1),
                    wire.send("in", pattern=["mine"], host=host.name, lease=60, timeout=1),
                    wire.send("out", tuple=["job", 1], host=host.name, wait=True, timeout=1),
                    wire.send("lock", name="pump", among=[host.name], timeout=1),
                ]
            asked.append(wire.send("participate", agent="b", gates=["g"], timeout=1))
            for op, fields in (("set", {}), ("out", {}), ("out", {"group": "/"})):
                wire.call(op, tuple=["job", 2], **fields)
            assert [reply for reply in map(wire.finish, asked) if reply["ok"] or "events" in reply] == []
            assert wire.call("rd", pattern=[ANY], host="garage")["tuple"] == ["mine"]
            wire.call("chgrp", group="garage")
            wait_for(lambda: "a guest may speak only for itself" in hall.log)
        finally:
            worker.terminate()
    for host in (hall, garage):
        assert host.tuples() == [["mine"]] and host.call("inspect")["traffic"]["guest_messages_denied"]
    assert not ran.exists() and f"({garage.id}) is down" not in hall.log


def test_both_python_clients_pair_list_and_expel(daemons):
    hall = daemons.start("hall")
    garage = daemons.start("garage", peers=[hall], token=None)

    async def join(code):
        async with peerd.connect_async(garage.socket) as space:
            await space.join(code)
            with pytest.raises(peerd.Denied):
                await space.expel("hall")
            return (await space.status()).role, (await space.members())[0].paired_by

    with peerd.connect(hall.socket) as space:
        pairing = space.pair(role="guest")
        assert [asyncio.run(join(code)) for code in pairing] == [("guest", hall.id)]
        assert pairing.reply["name"] == "garage"
        assert [(host.name, host.role) for host in space.members()] == [
            ("hall", "admin"),
            ("garage", "guest"),
        ]
        assert space.expel("garage", stay=[])["expelled"] == [{"name": "garage", "id": garage.id}]


@needs_node
def test_javascript_pairs_lists_and_expels(daemons):
    hall = daemons.start("hall")
    garage = daemons.start("garage", peers=[hall], token=None)
    script = f"""
    const client = await peerd.connect();
    const other = await peerd.connect({{ socket: {json.dumps(str(garage.socket))} }});
    const pairing = client.pair({{ role: "admin" }});
    for await (const {{ code }} of pairing) await other.join(code);
    const names = (await client.members()).map((host) => host.name);
    console.log(JSON.stringify([pairing.result.role, names, (await client.expel("garage")).token_replaced]));
    await Promise.all([client.close(), other.close()]);
    """
    assert printed(start_node(hall.socket, script)) == ["admin", ["hall", "garage"], True]


@pytest.mark.slow
def test_a_device_finds_its_inviter_and_later_its_mesh_by_discovery_alone():
    with open_site() as site:
        hall, laptop, cabin = start(*map(site.make, ("hall", "laptop", "cabin")))
        [garage] = start(site.make("garage", token=None))
        pair(hall, garage)
        meet(hall, laptop, cabin, garage)
        wait_for(lambda: len(roles(hall)) == 4)
        # Each had refused the new one, and none may say so any more, whichever of the two dialled.
        for daemon in (hall, laptop, cabin, garage):
            assert daemon.status()["warnings"] == []
        cabin.stop()
        hall.call("expel", host="laptop")
        garage.sees("hall", seconds=DROP_SECONDS)
        token = hall.call("invite")["token"]
        hall.stop()
        # A member has no token, so these two find it by the new token's finder, and by the first one's.
        [new] = start(site.make("new", token=token))
        meet(garage, new)
        garage.stop()
        meet(new, cabin.start(), seconds=15)
        assert cabin.call("invite")["token"] == token
        laptop.sees()


def test_hosts_that_meet_only_on_a_nats_server_pair_and_follow_a_new_token(daemons):
    with Servers() as servers:
        peers = [servers.nats().url]
        hall, laptop = start(daemons.make("hall", peers=peers), daemons.make("laptop", peers=peers))
        garage = daemons.start("garage", peers=peers, token=None)
        pair(hall, garage)
        hall.sees("laptop", "garage")
        wait_for(
            lambda: len(roles(hall)) == 3 and all(it["version"] for it in hall.call("members")["members"])
        )
        garage.stop()
        hall.call("expel", host="laptop")
        garage.start().sees("hall")
        laptop.sees()


def test_a_code_comes_over_http_before_the_device_joins(daemons):
    hall = daemons.start("hall", "--http", "127.0.0.1:0")
    garage = daemons.start("garage", peers=[hall], token=None)
    headers = {"Authorization": f"Bearer {(hall.state_dir / 'http-token').read_text().strip()}"}
    with contextlib.closing(http.client.HTTPConnection(hall.call("inspect")["http"], timeout=30)) as web:
        web.request("POST", "/v1/pair", "{}", headers | {"Content-Type": "application/json"})
        response = web.getresponse()
        garage.call("join", token=json.loads(response.readline())["code"])
        assert json.loads(response.readline())["name"] == "garage"
