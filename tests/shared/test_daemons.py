"""Real daemons and peerctl. The first test types docs/sensors.md."""

import re
import shlex
from pathlib import Path

import pytest

from tests.cli.conftest import peerctl  # noqa: F401
from tests.cli.shell import next_value
from tests.support.daemons import Daemons, wait_for

GUIDE = (Path(__file__).parents[2] / "docs" / "sensors.md").read_text()


@pytest.fixture(scope="module")
def home():
    with Daemons() as daemons:
        yield {daemon.name: daemon for daemon in daemons.chain("kitchen", "hall")}


def test_the_commands_of_the_guide_print_what_it_shows(home, peerctl):  # noqa: F811
    blocks = "".join(re.findall(r"^```console\n(.*?)^```", GUIDE, re.MULTILINE | re.DOTALL))
    steps = re.findall(r"^(\w+)\$ peerctl (.*)\n((?:(?!\w+\$ ).*\n)*)", blocks, re.MULTILINE)
    assert len(steps) == blocks.count("$ ") > 5
    for host, command, shown in steps:
        ctl, words = peerctl(home[host].socket), shlex.split(command)
        if words[0] == "watch":
            output = ctl.start(*words).stdout
            printed = "".join(output.readline().decode() for _ in shown.splitlines())
        else:
            printed = ctl.run(*words)[0]
        assert re.fullmatch(".+".join(map(re.escape, shown.split("…"))), printed), command
        # A person is slower than the mesh.
        wait_for(lambda: len({repr(sorted(_shared(daemon))) for daemon in home.values()}) == 1)


def _shared(daemon):
    return [repr(event["tuple"]) for event in daemon.call("scan").get("events", ()) if "shared" in event]


def test_replicas_outlive_kill_9_and_a_watch_goes_on_with_what_it_missed(home, peerctl):  # noqa: F811
    kitchen, hall = home.values()
    for door in ("back", "front"):
        hall.call("set", tuple=["door", door, "open"])
    watch = peerctl(hall.socket).start("watch", "door", "_", "_")
    assert [next_value(watch)["event"] for _ in range(3)] == ["set", "set", "current"]
    kitchen.call("rd", pattern=["door", "front", "open"])
    hall.kill()
    assert next_value(watch) == {"event": "gap"}
    kitchen.call("unset", pattern=["door", "back", "open"])
    hall.start()
    shown = {}
    while shown.get("back") != "unset" or "front" not in shown:
        if "tuple" in (event := next_value(watch)):
            shown[event["tuple"][1]] = event["event"]
    assert shown == {"front": "set", "back": "unset"}
    assert "a name and then a value" in peerctl(hall.socket).refused("set", "alone")


def test_a_replaced_value_in_memory_stays_away_after_a_stop_that_came_before_any_timeout(daemons):
    a, b = daemons.chain("a", "b")
    for fields in (["t", "old"], ["lasting", 0]):
        a.call("set", tuple=fields, keep="memory")
    b.call("rd", pattern=["lasting", 0])
    b.freeze()
    # Too large to be sent unasked, so it is not waiting in b's socket.
    a.call("set", tuple=["t", "x" * 20_000], keep="memory")
    a.stop()
    b.thaw()
    a.start()
    wait_for(lambda: a.tuples() == b.tuples() == [["lasting", 0]])
