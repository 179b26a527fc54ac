from peerd.data.patterns import Pattern
from tests.simulation import cpu
from tests.simulation.clock import Timeline


def test_a_busy_host_runs_nothing_else_and_holds_up_no_other():
    timeline, ran = Timeline(), {}
    busy, other = cpu.BusyClock(timeline, 0.0, 1000), cpu.BusyClock(timeline, 0.0, 1)

    def search():
        for _ in range(round(2 / (1000 * cpu.PATTERN_SECONDS))):
            Pattern(["a"]).matches(["b"])
        ran["search"] = round(busy.now(), 1)

    for name, clock in {"busy": busy, "other": other}.items():
        clock.call_later(0.5, lambda name=name: ran.update({name: round(timeline.now, 1)}))
    with cpu.charging_for_patterns(timeline):
        busy.call_soon(search)
        timeline.run(5)
    assert ran == {"search": 2.0, "other": 0.5, "busy": 2.0}
