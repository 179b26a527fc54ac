"""`move`: a process travels as a tuple, so the outbox keeps it and delivers it exactly once.

The mover sends its tuple and waits for it to arrive. If the other host has no WELCOME tuple, the mover takes
its own back, and is denied. Either that `in` gets it or that host does, so it never runs twice.
"""

from __future__ import annotations

import contextlib
import os

from peerd.data.source import Source
from peerd.data.values import Value, write_value
from peerd.errors import BadRequest, Timeout
from peerd.lotos.connection import SharedConnection, Waiting, sleep
from peerd.lotos.expressions import World, shown
from peerd.lotos.launch import Launch
from peerd.lotos.states import State, arguments, is_hidden
from peerd.lotos.syntax import Place
from peerd.lotos.tags import ANY, MOVE, WELCOME

# Between two looks for a host that is away, when the move is one of several choices.
MOVE_LOOK_SECONDS = 0.25


def destination(offer: State) -> str:
    (host,) = offer.values
    if type(host) is not str:
        raise offer.node.place.error(f"move needs the name of a host as text, not {shown(host)}")
    return host


def pack(offer: State, world: World) -> dict[str, Value]:
    """What follows a `move`, with its variables. Its hidden gates start anew where it arrives."""
    moved = offer.node.definition
    assert moved is not None
    for key in moved.gates:
        if not is_hidden(offer.env[key]):
            raise offer.node.place.error(
                f"the environment gate {offer.env[key]} cannot travel; let the moved process use `out`"
            )
    return {
        "name": moved.name,
        "from": world.host,
        "process": world.library.value_of(moved),
        "values": [offer.env[name] for name, _ in moved.parameters],
        "gates": [[offer.env[key] for key in moved.gates].index(offer.env[key]) for key in moved.gates],
    }


def unpack(luggage: Value, world: World) -> Launch:
    """Checks what came from another host. `gates` numbers them, since two may be one."""
    keys = ("name", "from", "values", "gates")
    if type(luggage) is not dict or [type(luggage.get(key)) for key in keys] != [str, str, list, list]:
        raise BadRequest("it is not a moved process")
    place = Place(Source("the moved process", b""), 1, 1)
    moved = world.library.definition_of(luggage.get("process"), place)
    numbers, values = luggage["gates"], luggage["values"]
    fresh = [world.fresh(key[1:]) for key in moved.gates]
    if (len(numbers), len(values)) != (len(fresh), len(moved.parameters)) or not all(
        type(number) is int and 0 <= number < len(fresh) for number in numbers
    ):
        raise BadRequest("its gates and values do not fit its process")
    env = arguments(moved, [fresh[number] for number in numbers], values, moved.place)
    return Launch(luggage["name"], moved.body, env)


def is_present(connection: SharedConnection, host: str) -> Waiting[bool]:
    me = yield from connection.call("status")
    others = yield from connection.call("peers")
    return host in (me["name"], me["host_id"]) or any(host in (p["name"], p["id"]) for p in others["peers"])


def await_host(connection: SharedConnection, host: str) -> Waiting[None]:
    while not (yield from is_present(connection, host)):
        yield from sleep(MOVE_LOOK_SECONDS)


def depart(connection: SharedConnection, host: str, luggage: dict[str, Value]) -> Waiting[bool]:
    """True once the process has arrived, and False if it was denied and is here again."""
    id = os.urandom(6).hex()
    yield from connection.call("out", tuple=[MOVE, id, write_value(luggage)], host=host, wait=True)
    while True:
        # A try also times out if the host has gone again, so neither failure alone decides anything.
        with contextlib.suppress(Timeout):
            yield from connection.call("rd", pattern=WELCOME, host=host, timeout=0)
            return True
        with contextlib.suppress(Timeout):
            yield from connection.call("in", pattern=[MOVE, id, ANY], host=host, timeout=0)
            return False
        yield from sleep(MOVE_LOOK_SECONDS)
        yield from await_host(connection, host)
