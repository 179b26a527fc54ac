"""The runner on real daemons: choices that mix everything, the space, and standard input and output."""

import gc
import json
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

import peerd
from tests.cli.shell import finish, next_value, values
from tests.lotos.helpers import Running, plain
from tests.support.daemons import ANY, wait_for


@pytest.fixture
def spec(tmp_path):
    def write(text, name="spec.lotos"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def test_a_specification_meets_a_python_agent_and_the_daemon_tests_its_predicate(a, b):
    text = """agent A[u](least) := sync ?{g}!"py" in
      (g?x:int?y [x > least]; u!x!y; exit |[g]| g?x!"k" [x mod 2 = 0]; exit) endsync endagent"""
    running = Running(a, text, "A", [2])
    with peerd.connect(b.socket) as space:
        agent = space.agent("python")
        agent.advertise("mine", fields=["py"], timeout=30)
        offers = [peerd.Offer("mine", n, ...) for n in (2, 3, 4, 5)]
        assert agent.sync(*offers, timeout=30).values == (4, "k")
    assert running.finish() == [("u", 4, "k")]


def test_a_choice_of_events_tuples_and_timers_loses_and_doubles_nothing(a, b):
    count = 150
    text = """
    agent Sender(count) := sync !{g}!"mix" in Send(0, count) endsync endagent
    process Send[g](n, count) := [n = count] -> exit
      [] [n < count] -> (g!n; Send(n + 1, count) [] wait(1ms); Send(n, count)) endproc
    agent Taker[u](left) := sync ?{g}!"mix" in Take(left) endsync endagent
    process Take[u, g](left) := [left = 0] -> exit [] [left > 0] -> (
         g?n; u!"event"!n; Take(left - 1)
      [] in("here", ?n); u!"here"!n; Take(left - 1)
      [] in("there", ?n) at "b"; u!"there"!n; Take(left - 1)
      [] wait(1ms); Take(left)) endproc"""
    taker, sender = Running(a, text, "Taker", [3 * count]), Running(b, text, "Sender", [count])
    first = taker.next()
    with a.connect() as here, b.connect() as there:
        for n in range(count):
            here.call("out", tuple=["here", n])
            there.call("out", tuple=["there", n])
    events = [first, *taker.finish()]
    sender.finish()
    assert [n for _, kind, n in events if kind == "event"] == list(range(count))
    for kind in ("here", "there"):
        assert sorted(n for _, each, n in events if each == kind) == list(range(count))
    assert a.tuples() == b.tuples(pattern=["there", ANY]) == []
    assert a.stats()["leases"] == 0


def test_only_one_of_two_tuples_is_taken_and_the_other_keeps_its_place(a):
    for fields in (["x", 1], ["y", 1], ["x", 2], ["y", 2]):
        a.call("out", tuple=fields)
    ((_, taken),) = Running(a, plain('in("x", ?n); a!"x"; exit [] in("y", ?n); a!"y"; exit')).finish()
    assert a.tuples() == [t for t in (["x", 1], ["y", 1], ["x", 2], ["y", 2]) if t != [taken, 1]]


def test_a_timer_that_is_due_lets_the_space_be_tried_once(a):
    a.call("out", tuple=["x"])
    attempt = '(in("x"); a!"had"; exit [] wait(0); a!"none"; exit)'
    assert Running(a, plain(f"{attempt} >> {attempt}")).finish() == [("a", "had"), ("a", "none")]


def test_a_busy_branch_neither_restarts_a_timer_nor_starves_an_event(a):
    text = """A | B where
    agent A[u] := Busy [> (wait(50ms); (Busy [> sync !{g}!"busy" in u!"met"; exit endsync)) endagent
    B := Busy [> sync ?{g}!"busy" in exit endsync
    process Busy := i; Busy endproc"""
    assert Running(a, text).finish() == [("u", "met")]


def test_what_came_before_a_split_is_dealt_with_before_pdisc(a):
    text = """A | B where
    A := sync !{g}:s!"last" in g!1; disc!s; exit endsync
    agent B[u] := sync ?{g}:s!"last" in g?x; u!slowly(x); u!x; g!2; u!"alone"; exit
      [> pdisc!s; u!"split"; exit endsync endagent"""
    giver = Running(a, text, "A", slowly=str)
    taker = Running(a, text, "B", slowly=lambda x: giver.finish())
    assert taker.finish()[1:] == [("u", 1), ("u", "split")]


def test_the_space_has_all_its_actions(a, b):
    b.call("out", tuple=["printer", "laser", 30], ttl=60)
    b.call("out", tuple=["printer", "slow", 2], ttl=60)
    text = plain("""chgrp("lab"); find("printer", ?_, ?speed) [speed > 10] for 2s; rd("printer", ?name, ?_);
        out("chosen", {"name": name, "$any": x"00"}) at "b"; in("chosen", ?m:map) at "b";
        a!m; chgrp("/"); exit""")
    assert Running(a, text).finish() == [("a", {"name": "laser", "$any": b"\0"})]
    assert a.tuples() == [["printer", "laser", 30]]


def test_joining_and_leaving_for_ever_holds_memory_flat(a):
    text = """A | B where
    agent A[u] := Loop(0) endagent
    process Loop[u](n) := [n = 300] -> sync !{g}!"flat" in g!-1; exit endsync
      [] [n < 300] -> hide g in sync !{g}:s!"flat" in
           g!n; disc!s; (exit ||| ([n mod 100 = 99] -> u!count(); Loop(n + 1)
             [] [n mod 100 < 99] -> Loop(n + 1)))
           [> disc!s; stop
         endsync endproc
    B := sync ?{g}:s!"flat" in (g?n; ([n < 0] -> exit(true) [] [n >= 0] -> pdisc!s; exit(false))) endsync
         >> accept last in ([last] -> exit [] [not last] -> B)"""

    def count():
        gc.collect()
        return sum(
            type(item).__module__.startswith("peerd.lotos")
            for item in gc.get_objects()
            if isinstance(type(item).__module__, str)
        )

    running = Running(a, text, count=count)
    (_, first), _, (_, last) = running.finish()
    assert last <= first + 20
    assert all(len(runner.ties.closed) + len(runner.ties.unheard) <= 1 for runner in running.runners)


def test_a_refusal_points_at_the_action(a):
    with pytest.raises(peerd.BadRequest, match=r"line 2, column 1: .*64 signed bits"):
        Running(a, plain("i;\nout(9223372036854775807 + 1); exit")).finish()
    with pytest.raises(peerd.BadRequest, match=r"line 1.*boom failed: KeyError"):
        Running(a, plain("a!boom(); exit"), boom=lambda: {}["k"]).finish()
    with pytest.raises(peerd.PeerdError, match="grown too deep"):
        Running(a, "agent A := i; A >> exit endagent").finish()


def test_a_python_function_cannot_change_a_variable(a):
    text = plain("let l = {1} in a!grow(l)!l; exit")
    assert Running(a, text, grow=lambda items: items.append(2) or items).finish() == [("a", [1, 2], [1])]


def test_environment_gates_are_json_lines(a, ctl, spec):
    text = """agent Adder[add, sum](total) := add?n:float; sum!total + n!noisy(); Adder(total + n)
                                        [] sum!"reset"?n:int; Adder(n) endagent"""
    functions = spec("def noisy():\n    print('noise')\n    return 'é\\x1b'", "f.py")
    lines = '\ufeff{"gate": "add", "values": [1]}\r\n\n2.5\n{"gate": "sum", "values": [0]}\n'
    lines += '{"gate": "add", "values": [4]}'
    out, err = ctl(a).run("run", spec(text), "--agent", "Adder", "10", "--functions", functions, input=lines)
    assert values(out)[0] == {"agent": "Adder", "gate": "sum", "values": [11, "é\x1b"]}
    assert [event["values"][0] for event in values(out)] == [11, 13.5, "reset", 4]
    assert ("\x1b" in out, err.count("noise")) == (False, 3)


def test_input_that_is_malformed_or_never_taken_is_reported(a, ctl, spec):
    path = spec("agent Echo[u] := u?n:int; u!n; Echo endagent")
    out, err = ctl(a).run("run", path, input='{"gate": \n{"gate": "v", "values": []}\nword\n7\n', status=2)
    assert [event["values"] for event in values(out)] == [[7]]
    for message in ("line 1: malformed JSON", "line 2: there is no environment gate 'v'", "from line 3"):
        assert message in err


def test_input_races_with_events_and_none_is_lost(a, b, ctl, spec):
    text = """agent Mix[u] := sync ?{g}!"race" in Both(200) endsync endagent
    process Both[u, g](n) := [n = 0] -> exit [] [n > 0] -> (u?x; u!x; Both(n - 1)
      [] g?x; u!x; Both(n - 1)) endproc"""
    process = ctl(a).start("run", spec(text), stdin=subprocess.PIPE)
    with peerd.connect(b.socket) as space, ThreadPoolExecutor() as pool:
        agent = space.agent("racer")
        agent.advertise("g", fields=["race"], timeout=60)
        printed = pool.submit(lambda: [next_value(process)["values"][0] for _ in range(200)])
        for n in range(100):
            process.stdin.write(json.dumps(f"line {n}").encode() + b"\n")
            agent.sync(peerd.Offer("g", n), timeout=60)
        seen = printed.result()
    finish(process)
    assert [x for x in seen if type(x) is int] == list(range(100))
    assert [x for x in seen if type(x) is str] == [f"line {n}" for n in range(100)]


def test_the_exit_status_tells_a_stop_from_a_mistake(a, ctl, spec):
    path = spec("agent A[u](n) := u!n; stop endagent")
    assert "A stopped without an exit" in ctl(a).run("run", path, "--agent", "A", "1", status=1)[1]
    assert "A takes N, but was given 0" in ctl(a).refused("run", path, "--agent", "A")
    wait_for(lambda: a.call("inspect")["sync"]["agents"] == 0)
