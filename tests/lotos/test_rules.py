"""The inference rules of the thesis's table 2.2, in the checker and on a real daemon.

Each scene is run by both, and the daemon must do one of the things that the checker allows.
"""

import pytest

from tests.lotos.helpers import Running, checked, traces

# Table 2.4's (A1 |[g]|1 A2) |[h]|2 A3. All learn both sids before each plays its part.
GROUP = """
A1 | A2 | A3 where
agent A1[u] := hide g, h in sync !{{g}}:one !1 in sync !{{h}}:two !2!one in
                 g!two; {} endsync endsync endagent
agent A2[u] := sync ?{{g}}:one !1 in g?two; {} endsync endagent
agent A3[u] := sync ?{{h}}:two !2?one in {} endsync endagent
"""

SCENES = {
    "Agent-Join renames the participant's gates by position": (
        """A | B where
        A := sync !{g, h} in h!1; g!2; exit endsync
        agent B[u] := sync ?{h, g} in (g?x; h?y; u!x!y; exit [] h?x; stop) endsync endagent""",
        {"u!1!2 exit"},
    ),
    "Agent-Join needs as many gates, fields that agree and both guards": (
        """A | B where
        agent A[u] := sync !{g}!5?y:int [y > 1] in u!y; exit endsync endagent
        B :=  sync ?{g, h}?x!2 in exit endsync [] sync ?{g}?x!1 in exit endsync
           [] sync ?{g}?x!3 [x > 5] in exit endsync [] sync ?{g}?x!"4" in exit endsync
           [] sync ?{g}?x!6 [x = 5] in exit endsync""",
        {"u!6 exit"},
    ),
    "Agent-Join treats an agent group as one agent": (
        """A | B | C where
        A := sync !{g}!1 in g!7; exit endsync
        B := sync ?{f}!2 in sync ?{f}!1 in f?x; exit endsync endsync
        agent C[u] := sync !{k}!2 in k?x:int; u!x; exit endsync endagent""",
        {"u!7 exit"},
    ),
    "Agent-Leave-1 and 4 make two agents of one, and the other side takes pdisc": (
        """A | B where
        A := sync !{g}:s in disc!s; g!1; sync !{k}!"again" in k!2; exit endsync endsync
        agent B[u] := sync ?{g}:s in
            g?x; u!"still joined"; exit [] pdisc!s; sync ?{k}!"again" in k?x; u!x; exit endsync
          endsync endagent""",
        {"u!2 exit"},
    ),
    "Agent-Leave-3 lifts the leaver out of the tree, and tells those above": (
        GROUP.format("pdisc!one; h!3; exit", "disc!one; exit", "pdisc!one; h?x; u!x; exit"),
        {"u!3 exit"},
    ),
    "Agent-Leave-2 takes the caller's whole side along": (
        GROUP.format("pdisc!two; g!4; exit", "disc!two; g?x; u!x; exit", "pdisc!two; exit"),
        {"u!4 exit"},
    ),
    "Agent-Leave-5 tells every agent of the other side": (
        GROUP.format("pdisc!two; g!5; exit", "pdisc!two; g?x; u!x; exit", "disc!two; exit"),
        {"u!5 exit"},
    ),
    "a disc that interrupts stands for a lost link, and is not chosen": (
        """A | B where
        agent A[u] := sync !{g} in g!1; wait(20ms); u!"bye"; exit endsync endagent
        agent B[u] := sync ?{g}:s in g?x; stop [> disc!s; u!"lost"; exit endsync endagent""",
        {'u!"bye" u!"lost" exit'},
    ),
    "pdisc goes before such a disc": (
        """A | B where
        A := sync !{g}:s in disc!s; exit endsync
        agent B[u] := sync ?{g}:s in (pdisc!s; u!"on"; exit) [> disc!s; u!"off"; exit endsync endagent""",
        {'u!"on" exit'},
    ),
    "an agent is not interrupted by its own disc": (
        """A | B where
        agent A[u] := sync !{g}:s in disc!s; u!1; g; exit [> pdisc!s; u!2; exit endsync endagent
        B := sync ?{g}:s in pdisc!s; exit endsync""",
        {"u!1 exit"},
    ),
    "a process is sent with the definitions it needs": (
        """A | B where
        agent A := sync !{g} in g!Twice; exit endsync where
          process Twice[k](n) := Say[k](n) >> Say[k](n + 1) endproc
          process Say[k](n) := k!n; exit endproc
        endagent
        agent B[u] := sync ?{g} in g?P:process; P[u](1) endsync endagent""",
        {"u!1 u!2 exit"},
    ),
}


@pytest.mark.parametrize("name", SCENES)
def test_the_checker_and_the_daemon_follow_the_rule(name, a):
    text, expected = SCENES[name]
    assert traces(text) == expected
    events = Running(a, text).finish()
    said = [
        "!".join([gate, *(f'"{v}"' if type(v) is str else str(v) for v in rest)]) for gate, *rest in events
    ]
    assert " ".join([*said, "exit"]) in expected


def test_agents_of_one_group_cannot_join_again():
    result = checked("A | B where A := sync !{g} in A endsync B := sync ?{g} in B endsync")
    assert result.trace() == ["A, B: sync {g}"]


def test_a_node_that_does_not_list_a_gate_lets_one_side_take_it():
    text = """A | B | C where
    agent A[u] := hide g, h in sync !{g}!1 in sync !{h}!2 in (g!1; u!"g"; exit [] h!2; u!"h"; exit)
      endsync endsync endagent
    B := sync ?{g}:s!1 in g?x; exit [] pdisc!s; exit endsync
    C := sync ?{h}:s!2 in h?x; exit [] pdisc!s; exit endsync"""
    assert traces(text) == {'u!"g" exit', 'u!"h" exit'}
