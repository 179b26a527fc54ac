"""The net of each channel type, and of a component.

An end, and a component's port, is two interface places. A token in `request` is an operation that is
pending (the paper's Source, Output or RTT), and one in `done` says that it succeeded (WA, Sink or Input).
A component waits for each operation, so its places and the interface never meet a second token. Only a
channel's inner places need the elementary rule that a transition's output places be empty.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from peerd.check.model import INTERNAL
from peerd.check.petri.nets import Net, Place, Transition
from peerd.data.channel_types import ENDS

# Each transition's input and output places. A and B stand for the two ends.
_Arcs = dict[str, tuple[str, str]]
_TOGETHER: _Arcs = {"pass": ("A.request B.request", "A.done B.done")}
_IN_TURN: _Arcs = {
    "serve1": ("A.request", "serving1 busy"),
    "finish1": ("serving1 busy", "A.done"),
    "serve2": ("B.request", "serving2 busy"),
    "finish2": ("serving2 busy", "B.done"),
}
_ARCS: dict[str, _Arcs] = {
    "sync": _TOGETHER,
    "lossy": {
        "notice": ("B.request", "wanted busy"),
        "pass": ("A.request wanted busy", "A.done B.done"),
        "lose": ("A.request", "losing busy"),
        "finish": ("losing busy", "A.done"),
    },
    "async_drain": _IN_TURN,
    "async_spout": _IN_TURN,
    "sync_drain": _TOGETHER,
    "sync_spout": _TOGETHER,
}


def operation_at(end: str) -> str:
    return "write" if end.startswith("source") else "take"


def interface(owner: str, end: str) -> tuple[str, str]:
    return f"{owner}.{end}.request", f"{owner}.{end}.done"


def channel_net(name: str, kind: str, capacity: int | None = None, *, counted: bool = False) -> Net:
    """A FIFO is a row of `capacity` places, or one place that counts: if `counted`, or with no capacity."""
    room: int | None = 1
    if kind != "fifo":
        arcs = _ARCS[kind]
    elif capacity is None or counted:
        arcs, room = _fifo(["buffer"]), capacity
    else:
        arcs = _fifo([f"buffer{number + 1}" for number in range(capacity)])
    ends = dict(zip("AB", ENDS[kind], strict=True))
    places = {place: Place() for end in ends.values() for place in interface(name, end)}

    def weights(words: str) -> dict[str, int]:
        full = [f"{name}.{ends[w[0]]}{w[1:]}" if w[0] in ends else f"{name}.{w}" for w in words.split()]
        for place in full:
            places.setdefault(place, Place(0, room))
        return dict.fromkeys(full, 1)

    transitions = {
        f"{name}.{step}": Transition(weights(takes), weights(puts), action=INTERNAL)
        for step, (takes, puts) in arcs.items()
    }
    return Net(places, transitions)


def _fifo(buffers: list[str]) -> _Arcs:
    shifts = {f"shift{number}": (buffers[number - 1], buffers[number]) for number in range(1, len(buffers))}
    return {
        "store": ("A.request", f"{buffers[0]} A.done"),
        **shifts,
        "deliver": (f"{buffers[-1]} B.request", "B.done"),
    }


class Operation(NamedTuple):
    """One write or take of a component, between two of its control places."""

    before: str
    verb: str
    port: str
    after: str


START, FINISHED = "start", "finished"
COMPLETIONS = {"write": "written", "take": "taken"}


def component_net(name: str, operations: Sequence[Operation]) -> Net:
    """Each operation is two transitions, such as `w.out.write` to ask and `w.out.written` to go on."""
    places = {f"{name}.{START}": Place(1)}
    transitions = {}
    uses: Counter[str] = Counter()
    for before, verb, port, after in operations:
        uses[port] += 1
        mark = f"#{uses[port]}" if uses[port] > 1 else ""
        request, done = interface(name, port)
        waiting = f"{name}.{port}.waiting{mark}"
        for step, takes, puts in (
            (verb, [f"{name}.{before}"], [waiting, request]),
            (COMPLETIONS[verb], [waiting, done], [f"{name}.{after}"]),
        ):
            action = f"{name}.{port}.{step}"
            arcs = Transition(dict.fromkeys(takes, 1), dict.fromkeys(puts, 1), action=action)
            transitions[action + mark] = arcs
            for place in takes + puts:
                places.setdefault(place, Place())
    return Net(places, transitions)
