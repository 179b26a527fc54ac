"""The JavaScript client while its daemon is killed, or its connection cut."""

import json
import socket

import pytest

from tests.support.cutter import Cutter
from tests.support.daemons import wait_for
from tests.web.test_javascript import SCENARIOS, needs_node, start_node

pytestmark = needs_node

SCRIPT = """
import {{ createInterface }} from "node:readline";
import {{ {name} }} from "{file}";
const answers = createInterface({{ input: process.stdin }});
const outside = (what) => (console.log(what), new Promise((resolve) => answers.once("line", resolve)));
setTimeout(() => process.exit(1), 60_000).unref();
await {name}(peerd, {where}, outside);
answers.close();
process.stdin.destroy();
"""


def play(name, where, actions):
    """Node must end by itself, so a closed client leaves no timer behind."""
    file = SCENARIOS.with_name("reconnecting.js").as_uri()
    with start_node("", SCRIPT.format(name=name, file=file, where=json.dumps(where))) as node:
        try:
            for line in node.stdout:
                actions[line.decode().strip()]()
                node.stdin.write(b"\n")
                node.stdin.flush()
            assert node.wait() == 0
        finally:
            node.kill()


@pytest.mark.parametrize("transport", ["socket", "url"])
def test_everything_goes_on_after_a_kill(daemons, transport):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    daemon, token = daemons.make("a", "--http", address), "t" * 22
    daemon.state_dir.mkdir(mode=0o700, exist_ok=True)
    (daemon.state_dir / "http-token").write_text(token)
    where = {"url": f"http://{address}", "token": token}
    actions = {"start": daemon.start, "kill": daemon.kill}
    play("killed", where if transport == "url" else {"socket": str(daemon.socket)}, actions)


def test_requests_that_are_cut_off_happen_once_or_end_in_doubt(daemon):
    def restart():
        daemon.kill()
        daemon.start()

    def take_theirs():
        daemon.call("in", pattern=["theirs"])
        del cutter.requests[:]
        wait_for(lambda: any(request["op"] == "leases" for request in cutter.requests))

    with Cutter(daemon) as cutter:
        actions = {f"cut at {op}": lambda op=op: cutter.cut_at(op) for op in ("out", "scan", "in", "ack")}
        actions |= {
            f"restart at {op}": lambda op=op: cutter.cut_at(op, then=restart) for op in ("out", "status")
        }
        play("cut", {"socket": str(cutter.socket)}, actions | {"take theirs": take_theirs})
        assert cutter.cuts == 7
