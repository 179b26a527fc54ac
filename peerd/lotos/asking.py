"""The steps that wait on the daemon, asked for together, of which at most one happens.

Events and joins go in one `sync` call, and the daemon picks one. That cannot be undone, so beside any other
request an `in` only leases its tuple, and gives it back if something else came first.
"""

from __future__ import annotations

from collections.abc import Callable

from peerd import limits
from peerd.client.connection.plain import Message, refusal
from peerd.data.values import Value, read_value
from peerd.errors import LeaseExpired, PeerdError, Unreachable
from peerd.lotos.connection import Request, SharedConnection, Waiting
from peerd.lotos.expressions import World
from peerd.lotos.guards import pattern_of
from peerd.lotos.steps import Step

Chosen = tuple[Step, list[Value]]

# Refusals that only mean that nothing happened this time.
_NOTHING = ("cancelled", "timeout", "disconnected")


def located(step: Step, error: PeerdError) -> PeerdError:
    return step.node.place.error(error.message, error.code)


def query(step: Step, world: World) -> Message:
    pattern, where = pattern_of(step, world)
    return {"pattern": pattern, "where": where}


def _offer(step: Step, world: World) -> Message:
    fields, where = pattern_of(step, world)
    offer: Message = {"fields": fields} if where is None else {"fields": fields, "where": where}
    if step.kind == "event":
        offer["gate"] = step.gate
        return offer
    offer["gates"] = list(step.offers[0].gates)
    return {step.kind: offer}


class Asking:
    def __init__(self, connection: SharedConnection, note: Callable[[str], None]) -> None:
        self._connection = connection
        self._note = note
        # The `sync` call is first, if there is one.
        self._requests: list[tuple[Request, list[Step]]] = []

    def meet(self, agent: str, steps: list[Step], world: World, timeout: float | None) -> None:
        offers = [_offer(step, world) for step in steps]
        fields: Message = {"agent": agent, "offers": offers}
        if timeout is not None:
            fields["timeout"] = timeout
        self._requests.append((self._connection.send("sync", fields), steps))

    def fetch(self, step: Step, fields: Message, timeout: float | None, alone: bool) -> None:
        fields |= {"host": step.offers[0].env.get("(at"), "timeout": timeout}
        if step.kind == "in" and not alone:
            fields |= {"lease": limits.CHOICE_LEASE_SECONDS, "tethered": True}
        self._requests.append((self._connection.send(step.kind, fields), [step]))

    @property
    def is_over(self) -> bool:
        """Whether the wait has ended: one request has news, or all have timed out."""
        waiting = not self._requests
        for request, _ in self._requests:
            if not request.reply:
                waiting = True
            elif request.reply.get("error") != "timeout":
                return True
        return not waiting

    def settle(self) -> Waiting[Chosen | None]:
        """Ends every request, and returns the step that happened, if one did."""
        for request, _ in self._requests:
            self._connection.cancel(request)
        for request, _ in self._requests:
            while not request.reply:
                yield None
        chosen, failure = None, None
        for request, steps in self._requests:
            reply = request.reply
            if not reply["ok"]:
                if reply.get("in_doubt"):
                    self._note(f"in doubt, and taken as not having happened: {reply['message']}")
                if reply["error"] not in _NOTHING:
                    failure = located(_blamed(steps, reply), refusal(reply))
            elif chosen is not None:
                if "lease" in reply:
                    yield from self._give_back(reply["lease"])
            elif "offer" in reply:
                sid = [reply["sid"]] if "sid" in reply else []
                chosen = steps[reply["offer"]], _plain(reply["values"]) + sid
            elif "lease" not in reply or (yield from self._keep(reply["lease"])):
                chosen = steps[0], _plain(reply["tuple"])
        if chosen is None and failure is not None:
            raise failure
        return chosen

    def _keep(self, lease: str) -> Waiting[bool]:
        try:
            yield from self._connection.call("ack", lease=lease)
        except (LeaseExpired, Unreachable) as error:
            if error.in_doubt:
                self._note(
                    f"in doubt: a tuple was taken, and its host may still have it too: {error.message}"
                )
            return error.in_doubt
        return True

    def _give_back(self, lease: str) -> Waiting[None]:
        try:
            yield from self._connection.call("release", lease=lease, unused=True)
        except (LeaseExpired, Unreachable):
            # A tethered lease ends by itself when its home loses this host.
            return


def _plain(wire: list[Value]) -> list[Value]:
    return [read_value(field) if type(field) in (list, dict) else field for field in wire]


def _blamed(steps: list[Step], reply: Message) -> Step:
    """The daemon starts its complaint about one offer with that offer's number."""
    word, _, number = reply["message"].partition(":")[0].partition(" ")
    return steps[int(number)] if word == "offer" and number.isdigit() else steps[0]
