"""A worker's pauses between tries, on a clock that only its waits advance."""

from functools import partial

from peerd.client.jobs import job
from peerd.timers import Timers


class Loop:
    """Answers each request with `answer`."""

    def __init__(self, answer):
        self.time, self.asked, self._answer, self._timers = 0.0, [], answer, Timers()

    def later(self, seconds, action):
        return self._timers.add(self.time + max(seconds, 0), action)

    def ask(self, request, then):
        self.asked.append((self.time, request["op"]))
        self.later(0.001, partial(then, self._answer(request)))
        return len(self.asked)

    def run(self):
        while (due := self._timers.next_deadline()) is not None:
            self.time = due
            self._timers.pop_due(due)()

    def times(self, op):
        return [time for time, asked in self.asked if asked == op]


def leased(monkeypatch, loop, notes):
    monkeypatch.setattr(job, "now", lambda: loop.time)
    owner = job.Owner(loop, job.Terms(30, None, None, False), notes.append, lambda _: None, lambda _: None)
    return job.Job(owner, {"deliveries": 1}, "lease", ["job"], 0)


def refusal(code, **details):
    return {"ok": False, "error": code, "message": code, **details}


def test_a_worker_asks_a_full_home_less_and_less_often_and_keeps_its_lease(monkeypatch):
    loop = Loop(
        lambda request: refusal("full") if request["op"] == "ack" and loop.time < 60 else {"ok": True}
    )
    leased(monkeypatch, loop, []).ack([["done"]])
    loop.run()
    assert len(loop.times("ack")) < 50 and 60 <= loop.times("ack")[-1] <= 62.1
    assert len(loop.times("renew")) >= 9


def test_a_worker_gives_up_on_a_home_that_stays_away_and_says_what_is_in_doubt(monkeypatch):
    loop, notes = Loop(lambda request: refusal("unreachable", in_doubt=not loop.time)), []
    leased(monkeypatch, loop, notes).ack([["done"]])
    loop.run()
    assert 60 <= loop.time <= 62
    assert len(notes) == 2 and "either its result was stored" in notes[1]
