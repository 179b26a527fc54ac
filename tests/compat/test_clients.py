"""Programs written for the release, against new daemons."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import peerd
from tests.compat.release import CURRENT
from tests.support.daemons import TOKEN, Daemons, wait_for

PROGRAMS = Path(__file__).parent / "programs"


@pytest.fixture(scope="module")
def hosts():
    with Daemons() as daemons:
        yield daemons.chain("a", "b")


@pytest.fixture(params=["released", "new"])
def client(request):
    """A user may upgrade the daemon alone, or the client with it."""
    return request.getfixturevalue("release") if request.param == "released" else CURRENT


@pytest.mark.parametrize("program", ["blocking.py", "asynchronous.py"])
def test_a_python_program_works(client, hosts, program):
    loaded = client.python(PROGRAMS / program, *(host.socket for host in hosts))
    assert Path(loaded.strip()).is_relative_to(
        CURRENT.source if client == CURRENT else client.commands.parent
    )


@pytest.mark.skipif(not shutil.which("node"), reason="Node is not installed")
def test_the_scenarios_of_the_released_javascript_client_pass(client, release, daemon):
    scenarios = release.source / "tests/web/js/scenarios.js"
    script = f'import {{ run }} from "{scenarios.as_uri()}"; console.log(JSON.stringify(await run(peerd)));'
    outcomes = json.loads(client.node(script, daemon.socket))
    assert list(outcomes.values()) == ["passed"] * 9, outcomes


@pytest.fixture
def ctl(release):
    """Runs the released `peerctl`, and gives the JSON lines that it printed."""

    def run(host, line, **options):
        return list(map(json.loads, release.peerctl(host, *line.split(), **options).splitlines()))

    return run


def test_the_released_peerctl_uses_the_space(ctl, hosts):
    a, b = hosts
    ctl(a, "out temp --stdin --format csv --host b --wait --ttl 5m", input="hall,19\nattic,31.5\n")
    assert ctl(b, "scan temp _ _") == [["temp", "hall", 19], ["temp", "attic", 31.5]]
    assert ctl(a, "find / temp _ ?t --where t>20") == [{"host": "b", "tuple": ["temp", "attic", 31.5]}]
    assert ctl(a, "rd temp hall _ --host b") == ctl(a, "in temp hall _ --group /") == [["temp", "hall", 19]]
    assert ctl(a, "in temp hall _ --timeout 0", statuses=[1]) == []

    [job] = ctl(a, "in temp _ _ --host b --lease 1m")
    ctl(a, f"renew {job['lease']} 5m")
    assert [(it["lease"], it["seconds"] > 60) for it in ctl(b, "leases")] == [(job["lease"], True)]
    ctl(a, f"release {job['lease']}")
    ctl(a, f"renew {job['lease']} 5m", statuses=[4])
    ctl(a, "work temp _ _ --group / --timeout 0.5 --no-result -- true")
    assert b.tuples(pattern=job["tuple"]) == [] and b.status()["leases"] == 0

    ctl(a, "out door open --host away")
    assert ctl(a, "outbox") == [{"tuple": ["door", "open"], "host": "away", "in_doubt": False}]
    assert ctl(a, "reclaim away door _") == [["door", "open"]]


def test_the_released_peerctl_describes_and_changes_the_mesh(ctl, hosts, daemons):
    a, b = hosts
    assert [(it["name"], it["id"], it["hops"]) for it in ctl(a, "peers")] == [("b", b.id, 1)]
    assert ctl(a, "inspect")[0]["links"][0]["peer"] == b.id
    # It reads `inspect`, whose fields may change. It may find a problem, but must get as far as printing it.
    assert ctl(a, "doctor", statuses=[0, 1])
    alone = daemons.start("alone", token=None)
    ctl(alone, "chgrp home/attic")
    assert [(it["name"], it["group"]) for it in ctl(alone, "status")] == [("alone", "home/attic")]
    ctl(alone, "join -", input=TOKEN)
    assert ctl(alone, "invite --json") == [{"token": TOKEN}]
    ctl(alone, "rekey")
    assert alone.call("invite")["token"] != TOKEN


def test_the_released_peerctl_meets_and_uses_channels(ctl, hosts):
    a, b = hosts

    def together(on_a, on_b):
        with ThreadPoolExecutor() as pool:
            return list(pool.map(ctl, hosts, [f"{line} --timeout 60" for line in (on_a, on_b)]))

    [join], _ = together("advertise --agent p g", "participate --agent q g")
    _, [event] = together("sync --agent p g!5", "sync --agent q g?x:int[x>0]")
    assert (event["gate"], event["values"], event["parties"]) == ("g", [5], 2)
    assert [len(group["members"]) for group in ctl(a, "groups")] == [2]
    ctl(a, f"disc --agent p {join['sid']}")
    ctl(b, "leave q")
    together("barrier start --parties 2", "barrier start --parties 2")
    assert together("send logs hello", "recv logs --count 1 --json")[1] == ["hello"]

    ctl(a, "channel create fifo --name jobs")
    ctl(a, "channel move jobs.sink b")
    ctl(a, 'channel write jobs {"frame":7}')
    assert ctl(b, "channel take jobs") == [{"frame": 7}]
    assert [it["hosts"] for it in ctl(b, "channel list --name jobs")] == [["a", "b"]]
    ctl(b, "channel destroy jobs")


def test_a_client_that_reconnects_works_with_the_release_and_outlives_its_upgrade(release, daemons):
    daemon = release.start(daemons, "a")
    with ThreadPoolExecutor(1) as threads, peerd.connect(daemon.socket, reconnect=True) as space:
        space.out("here", keep="connection")
        for version in (release, CURRENT):
            taken = threads.submit(space.take, "job", timeout=60)
            wait_for(lambda: daemon.stats()["waiters"] == 1)
            daemon.kill()
            version.restart(daemon)
            space.out("job")
            assert (taken.result(), list(space.scan())) == (("job",), [("here",)])
