import os
from pathlib import Path

from tests.support.daemons import ANY, Wire, wait_for


def _held(daemon):
    process = Path(f"/proc/{daemon.process.pid}")
    resident = int((process / "statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    return len(list((process / "fd").iterdir())), len(list((process / "task").iterdir())), resident


def test_peers_and_clients_that_come_and_go_leave_descriptors_threads_and_memory_flat(daemons):
    hub, peer = daemons.chain("hub", "peer")
    token = hub.call("invite")["token"]

    def churn(rounds):
        for _ in range(rounds):
            with Wire(peer.socket) as wire:
                wire.send("in", pattern=["never"], host="hub")
                wire.send("find", group="/", pattern=[ANY], lifetime=600)
                wire.call("out", tuple=["hello"], host="hub", wait=True)
                for _ in range(100):
                    with Wire(hub.socket) as visitor:
                        visitor.send("advertise", agent="visitor", gates=["g"])
                        visitor.send("find", group="/", pattern=["never"], lifetime=600)
                        visitor.call("out", tuple=["here"], keep="connection")
                wire.call("rekey")
            hub.sees()
            hub.call("in", pattern=["hello"])
            peer.call("join", token=token)
            hub.sees("peer")
        wait_for(lambda: not any(hub.stats()[name] for name in ("tuples", "waiters", "lookups", "answers")))
        return _held(hub)

    descriptors, threads, resident = churn(2)
    after = churn(4)
    assert after[1] <= threads and after[2] < resident + 3_000_000
    wait_for(lambda: _held(hub)[0] <= descriptors)
