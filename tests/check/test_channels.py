import itertools

import pytest

from peerd.check.budget import Budget
from peerd.check.channels import parts
from peerd.check.channels.composition import System
from peerd.check.channels.traces import is_trace
from peerd.check.petri.nets import Net, NetModel, Place
from peerd.check.petri.pnml_export import pnml_lines
from peerd.check.search import search
from peerd.data.channel_types import ENDS
from tests.check.helpers import EXAMPLES, example, figures, marked_refusal, model

TYPES = ["sync", "lossy", "fifo(1)", "fifo(2)", "async_drain", "async_spout", "sync_drain", "sync_spout"]


def pair(kind):
    """A channel with a component at each end that goes on for ever."""
    lines = [f"channel c = {kind}"]
    for name, end in zip("ab", ENDS[kind.partition("(")[0]], strict=True):
        lines += [f"component {name} = repeat {parts.operation_at(end)} p", f"connect {name}.p to c.{end}"]
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize(
    ("kind", "states", "edges"),
    [("sync", 9, 13), ("lossy", 15, 26), ("fifo(1)", 18, 30), ("fifo(2)", 36, 69)],
)
def test_a_writer_and_a_taker_give_the_figures_derived_from_the_paper(kind, states, edges):
    assert figures(search(model("channels", pair(kind)))) == (states, edges, False)


@pytest.mark.parametrize("kind", TYPES)
def test_each_type_is_an_elementary_net_that_never_deadlocks_and_survives_export(kind):
    system = model("channels", pair(kind))
    elementary = Net(
        {name: Place(p.tokens, 1) for name, p in system.net.places.items()}, system.net.transitions
    )
    expected = figures(search(system))
    assert expected[2] is False
    assert all(t.takes and t.puts and not set(t.takes) & set(t.puts) for t in elementary.transitions.values())
    assert figures(search(NetModel(elementary))) == expected
    assert figures(search(model("pnml", "".join(pnml_lines(system.net))))) == expected


def test_changing_a_channels_type_removes_a_deadlock():
    assert search(example("exchange.channels")).trace() == ["left.out.write", "right.out.write"]
    text = (EXAMPLES / "exchange.channels").read_text().replace("back = sync", "back = fifo(1)")
    assert search(model("channels", text)).deadlock is False


def test_components_that_all_finish_are_no_deadlock():
    text = pair("fifo").replace("repeat write p", "write p; write p")
    assert search(model("channels", text.replace("repeat take p", "take p; take p"))).deadlock is False
    assert search(model("channels", text.replace("repeat take p", "take p; take p; take p"))).deadlock


def test_a_choice_is_made_by_the_component_alone():
    system = model("channels", pair("sync").replace("repeat write p", "repeat write p; (write p | write q)"))
    assert "a.q.write" in search(system).trace()
    assert system.notes() == ["a.q is not connected, so an operation on it waits for ever"]


def test_an_unbounded_fifo_with_an_endless_writer_is_incomplete():
    assert search(model("channels", pair("fifo")), Budget(states=500)).deadlock is None


def test_decomposing_undoes_composing_in_any_order():
    def caller(name, verb):
        return parts.component_net(name, [parts.Operation(parts.START, verb, "p", parts.START)])

    apart = System((caller("w", "write"), parts.channel_net("c", "lossy"), caller("t", "take")))
    source = parts.interface("c", "source"), parts.interface("w", "p")
    sink = parts.interface("c", "sink"), parts.interface("t", "p")
    whole = apart.compose(*source).compose(*sink)
    assert len(whole.net().places) == len(apart.net().places) - 4
    assert whole.decompose(source[0]).net() == apart.compose(*sink).net()
    assert whole.decompose(source[1]).decompose(sink[0]).net() == apart.net()


def test_disconnecting_lets_another_channel_take_the_place():
    swap = (
        "disconnect a.p\ndisconnect c.sink\nchannel d = lossy\nconnect d.source to a.p\nconnect b.p to d.sink"
    )
    assert figures(search(model("channels", pair("sync") + swap))) == (15, 26, False)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("channel d = ¦fifi", "async_drain"),
        ("channel d = sync(¦2)", "only a fifo"),
        ("channel d = fifo(¦0)", "from 1 to"),
        ("channel d = fifo(¦n)", "no parameter n"),
        ("channel ¦a = sync", "already defined"),
        ("component d = write p; take ¦p", "two ports"),
        ("component d = write p;¦", "expected `(` or `take` or `write`, not the end of the line"),
        ("component d = write p\nconnect d.p to ¦c.source", "connected to a.p"),
        ("component d = write p\nconnect d.p to ¦c.sink", "needs a source end"),
        ("component d = write p\nconnect d.p to c.¦sorce", "did you mean source?"),
        ("¦connect a.p to b.p", "a component's port and a channel's end"),
        ("disconnect a.p\ndisconnect ¦c.source", "not connected"),
        ("hide ¦c", "no component c"),
    ],
)
def test_a_mistake_is_reported_where_it_stands(text, words):
    assert words in marked_refusal("channels", pair("sync") + text)


def recorded(kind, ends):
    return [(parts.operation_at(ENDS[kind][int(end)]), int(end)) for end in ends]


@pytest.mark.parametrize(
    ("kind", "capacity", "possible", "impossible"),
    [
        ("sync", None, ["", "0", "0110", "1001"], ["00", "11", "0100"]),
        ("sync_drain", None, ["0110"], ["00", "11"]),
        ("sync_spout", None, ["1001"], ["00", "11"]),
        ("lossy", None, ["0000", "0001", "10", "101"], ["11", "0111"]),
        ("fifo", 1, ["00", "011", "0010"], ["000", "11", "0111"]),
        ("fifo", 1000, ["0" * 1001 + "1" * 1002], ["0" * 1002]),
        ("fifo", None, ["0" * 400 + "1" * 401], ["0" * 400 + "1" * 402]),
        ("async_drain", None, ["000", "111", "0110"], []),
        ("async_spout", None, ["000", "111", "0110"], []),
    ],
)
def test_recorded_operations_are_a_trace_only_if_the_net_allows_them(kind, capacity, possible, impossible):
    assert all(is_trace(kind, recorded(kind, ends), capacity) for ends in possible)
    assert not any(is_trace(kind, recorded(kind, ends), capacity) for ends in impossible)


@pytest.mark.parametrize("kind", ENDS)
def test_an_operation_on_the_wrong_kind_of_end_is_no_trace(kind):
    verb, index = recorded(kind, "0")[0]
    assert is_trace(kind, [(verb, index)])
    assert not is_trace(kind, [({"write": "take", "take": "write"}[verb], index)])


@pytest.mark.parametrize("capacity", [1, 2, 3])
def test_a_fifos_traces_are_those_that_keep_within_its_capacity_and_one_late_reply(capacity):
    for ends in itertools.product("01", repeat=6):
        ahead = itertools.accumulate(1 if end == "0" else -1 for end in ends)
        expected = all(-1 <= count <= capacity + 1 for count in ahead)
        assert is_trace("fifo", recorded("fifo", ends), capacity) == expected
