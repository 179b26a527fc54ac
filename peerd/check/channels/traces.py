"""Whether what a real channel did is something that its type's net can do."""

from __future__ import annotations

import functools
from collections.abc import Iterable

from peerd.check.channels import parts
from peerd.check.channels.composition import System
from peerd.check.petri.nets import Marking, NetModel
from peerd.data.channel_types import ENDS


def is_trace(kind: str, operations: Iterable[tuple[str, int]], capacity: int | None = None) -> bool:
    """`operations` are those that succeeded, in the order in which their callers learned of it.

    Each is "write" or "take", and the end's index in the reply to `channel.create`. An end has one
    caller, who waits for each operation. The two callers may hear in either order, so a take can
    come just before its write. A FIFO with no `capacity` is unbounded. The nets carry no values.
    """
    if kind not in ENDS:
        raise ValueError(f"unknown channel type {kind!r}; use one of: {', '.join(ENDS)}")
    system = System((parts.channel_net("channel", kind, capacity, counted=True),))
    completions = {}
    for index, end in enumerate(ENDS[kind]):
        caller, verb = f"caller{index}", parts.operation_at(end)
        net = parts.component_net(caller, [parts.Operation(parts.START, verb, "port", parts.START)])
        system = System((*system.parts, net), system.merged)
        system = system.compose(parts.interface("channel", end), parts.interface(caller, "port"))
        completions[verb, index] = f"{caller}.port.{parts.COMPLETIONS[verb]}"
    model = NetModel(system.net())
    successors = functools.lru_cache(maxsize=1024)(model.successors)
    states: set[Marking] = {model.initial()}
    for verb, index in operations:
        wanted = completions.get((verb, index))
        waiting, reached = list(states), set()
        while waiting:
            for name, target in successors(waiting.pop()):
                if name == wanted:
                    reached.add(target)
                elif name not in completions.values() and target not in states:
                    states.add(target)
                    waiting.append(target)
        if not reached:
            return False
        states = reached
    return True
