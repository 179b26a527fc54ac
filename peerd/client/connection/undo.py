"""What becomes of a result whose caller was interrupted: a tuple goes back, and an event is kept."""

from __future__ import annotations

import reprlib

from peerd import limits
from peerd.client.wire import Message
from peerd.data.names import printable
from peerd.data.values import same

_TAKING = frozenset({"in", "reclaim"})
_MEETING = frozenset({"sync", "advertise", "participate"})
_TRAITS = ("tuple", "ttl", "keep", "max_deliveries", "priority", "reply", "delay")

# The ops whose reply still matters after their caller has gone.
MATTERS = _TAKING | _MEETING


def warn(message: str) -> None:
    import logging

    logging.getLogger("peerd").warning("%s", printable(message))


def _reversal(request: Message, reply: Message) -> Message | None:
    if "lease" in reply:
        # Nobody saw the tuple, so this lease does not count as a delivery.
        return {"op": "release", "lease": reply["lease"], "unused": True}
    if reply.get("ttl", 1) <= 0:
        return None
    same_as_before = {key: reply[key] for key in _TRAITS if key in reply}
    if request["op"] == "reclaim":
        return {
            "op": "out",
            **same_as_before,
            **{key: request[key] for key in ("host", "group") if key in request},
        }
    return {"op": "out", "host": reply.get("host_id"), **same_as_before}


def _essence(request: Message) -> Message:
    return {key: value for key, value in request.items() if key != "id" and key != "timeout"}


class Unclaimed:
    """Events cannot be undone, since the other parties have seen them. They wait here for their agent."""

    def __init__(self) -> None:
        # Each request without its id and timeout, and its reply, by request id.
        self.kept: dict[int, tuple[Message, Message]] = {}
        self._closed = False

    def keep_or_reverse(self, request: Message, reply: Message) -> Message | None:
        """Deals with the reply to an abandoned call, and returns the request that undoes it, if any."""
        op = request["op"]
        if op in _MEETING:
            if reply["ok"] or reply.get("in_doubt"):
                self.kept[request["id"]] = (_essence(request), reply)
                self._trim(0 if self._closed else limits.CLIENT_UNCLAIMED_EVENTS)
        elif op in _TAKING:
            if reply["ok"]:
                return _reversal(request, reply)
            if reply.get("in_doubt") and "lease" not in request:
                pattern = reprlib.repr(request["pattern"])
                warn(f"an interrupted call may have taken a tuple matching {pattern}: {reply['message']}")
        elif op == "out" and not reply["ok"]:
            warn(f"could not put back {reprlib.repr(request['tuple'])}: {reply['message']}")
        return None

    def find(self, request: Message) -> int | None:
        """The key of the oldest event that came of the same request."""
        essence = _essence(request)
        return next((key for key, (kept, _) in list(self.kept.items()) if same(kept, essence)), None)

    def take(self, agent: str) -> list[Message]:
        """Removes what is kept for an agent, and returns the replies."""
        keys = [key for key, (request, _) in list(self.kept.items()) if request["agent"] == agent]
        return [entry[1] for key in keys if (entry := self.kept.pop(key, None))]

    def close(self) -> None:
        self._closed = True
        self._trim(0)

    def _trim(self, most: int) -> None:
        while len(self.kept) > most:
            request, reply = self.kept.pop(next(iter(self.kept)))
            happened = "happened" if reply["ok"] else "may have happened"
            warn(
                f"an interrupted {request['op']} of agent {request['agent']!r} {happened}, and nobody "
                f"claimed it: values {reprlib.repr(reply.get('values'))}"
            )
