"""A worker's pauses between tries, on a clock that only its waits advance."""

from types import SimpleNamespace

from peerd.cli.commands.work import lease
from peerd.errors import Full


def test_a_worker_asks_a_full_home_less_and_less_often_and_keeps_its_lease(monkeypatch):
    now, asked = [0.0], {"ack": [], "renew": []}
    monkeypatch.setattr(lease, "monotonic", lambda: sum(now))

    def call(op, fields, seconds, patient=False):
        asked[op].append(sum(now))
        if op == "ack" and sum(now) < 60:
            raise Full("no room")

    daemon = SimpleNamespace(call=call, stop=SimpleNamespace(is_set=False, wait=now.append))
    lease.Job(daemon, {"tuple": ["job"], "deliveries": 1, "lease": "l"}, 30).ack([["done"]])
    assert len(asked["ack"]) < 50 and asked["ack"][-1] <= 62
    assert len(asked["renew"]) >= 9
