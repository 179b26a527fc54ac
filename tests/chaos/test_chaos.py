import pytest

from tests.chaos.run import FAULTS, run
from tests.support import sites
from tests.support.daemons import ANY, wait_for


@pytest.mark.timeout(400)
def test_real_daemons_lose_and_double_nothing_through_each_kind_of_fault():
    lengths = dict.fromkeys(FAULTS, 0.3) | {"partition": 4, "stall": 4, "SIGSTOP": 1.5}
    counts = run(seed=1, hosts=3, tuples=500, events=100, faults=len(FAULTS), seconds=200, lengths=lengths)
    expected = (*FAULTS, "taken", "results", "events", "locks released", "readings promised", "sets")
    expected += ("jobs done", "results with files")
    assert all(counts[name] for name in expected), counts


@pytest.mark.timeout(400)
def test_thirty_daemons_on_one_bridge_form_one_mesh_with_few_links_each():
    with sites.open_site() as site:
        daemons = sites.start(*[site.make(f"h{n}", "--max-links", "6") for n in range(30)])
        sites.meet(*daemons, seconds=90)
        for daemon in daemons:
            daemon.call("out", tuple=["here", daemon.name], host="h0", wait=True)
            daemon.call("out", tuple=["beacon", daemon.name])
        assert len(daemons[0].tuples(pattern=["here", ANY])) == 30
        reply = daemons[-1].call("find", group="/", pattern=["beacon", ANY])
        assert sorted(event["host"] for event in reply["events"]) == sorted(daemon.name for daemon in daemons)
        assert max(peer["hops"] for peer in daemons[0].peers().values()) > 1
        wait_for(lambda: max(len(daemon.call("inspect")["links"]) for daemon in daemons) <= 6)
