"""The JavaScript client while its daemon is killed, or its connection cut."""

import json
import shutil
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


def test_a_daemon_that_comes_back_fresh_or_full(daemons):
    def replace():
        daemon.kill()
        shutil.rmtree(daemon.state_dir)
        daemon.give_keys().start()

    daemon = daemons.start("a", "--max-tuples", "16", "--max-bytes", "64M")
    with Cutter(daemon) as cutter:
        actions = {
            "replace at out": lambda: cutter.cut_at("out", then=replace),
            "cut at out": lambda: cutter.cut_at("out"),
            "await a look": lambda: wait_for(lambda: sent(cutter, "leases")),
            "go away": lambda: (cutter.hold(), cutter.cut()),
            "fill": lambda: wait_for(lambda: fill(daemon) == 16 and ["here"] not in daemon.tuples()),
            "come back": cutter.resume,
        }
        play("changed", {"socket": str(cutter.socket)}, actions)


def test_a_renewal_by_the_holder_is_not_undone_by_one_that_crosses_it(daemon):
    def thaw():
        wait_for(lambda: sent(cutter, "renew") == 2)
        daemon.thaw()

    def is_long():
        return daemon.call("leases")["leases"][0]["seconds"] > 500

    with Cutter(daemon) as cutter:
        actions = {"freeze": daemon.freeze, "thaw after two renewals": thaw}
        play(
            "renewed",
            {"socket": str(cutter.socket)},
            actions | {"await the long lease": lambda: wait_for(is_long)},
        )


def sent(cutter, op):
    return sum(request["op"] == op for request in cutter.requests)


def fill(daemon):
    while daemon.ask("out", tuple=["other"])["ok"]:
        pass
    return daemon.status()["tuples"]


PAGE = """async (token) => {
  window.client = await (await import("/client/index.js")).connect({ token, reconnect: true });
  await client.out(["here"], { keep: "connection" });
  await client.set(["door", "open"]);
  window.events = [];
  (async () => { for await (const { event } of client.watch(["door", "open"])) events.push(event); })();
}"""


def test_a_page_outlives_a_daemon_that_is_killed_or_falls_silent(daemon, browser):
    def after_a_while(script):
        page.clock.fast_forward(5000)
        return page.evaluate(script)

    def is_restored(times):
        events = after_a_while("events")
        return events.count("current") == times and daemon.tuples(pattern=["here"]) == [["here"]]

    page = browser.open(daemon)
    page.clock.install()
    page.evaluate(PAGE, browser.web(daemon).token)
    wait_for(lambda: page.evaluate("events") == ["set", "current"])
    daemon.kill()
    daemon.start()
    wait_for(lambda: is_restored(2))

    daemon.freeze()
    try:
        page.evaluate("void client.read(['no'], { timeout: 1 }).catch((error) => (window.failure = error))")
        assert wait_for(lambda: after_a_while("window.failure?.code"), 10) == "timeout"
        assert page.evaluate("events.at(-1)") == "gap"
    finally:
        daemon.thaw()
    wait_for(lambda: is_restored(3))


def test_calls_end_in_time_while_the_daemon_is_frozen(daemons):
    daemon = daemons.start("a")
    play("frozen", {"socket": str(daemon.socket)}, {"freeze": daemon.freeze, "thaw": daemon.thaw})


def test_no_tuple_is_lost_when_the_daemon_freezes_during_a_takes_ack(daemon):
    def is_put_back():
        return [request["op"] for request in cutter.requests].count("out") == 3 and daemon.tuples()

    with Cutter(daemon) as cutter:
        actions = {
            "freeze at ack": lambda: cutter.freeze_at("ack"),
            "await the ack": lambda: wait_for(lambda: cutter.has_frozen),
            "thaw": daemon.thaw,
            "await the tuple": lambda: wait_for(is_put_back),
        }
        play("frozenAtAck", {"socket": str(cutter.socket)}, actions)
    assert daemon.tuples() == [["job"]]
