"""`routes handover` and `routes settle`: moving an object so that it never has two holders.

Giver and taker join, each records the transfer as pending, and then they offer one event. An agent
with a pending record does not hold the object. The taker holds it only if the event happened, and the
giver again only if it certainly did not, so whatever fails, at most one of them does.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import secrets
from collections.abc import Iterator

import peerd
from peerd_routes import custody
from peerd_routes.custody import DONE, FAILED, PENDING, History, Record, Transfer
from peerd_routes.model import Counter, Plan
from peerd_routes.times import Json

# How long an agent that has joined waits for its partner to record the transfer.
ROUTES_COMMIT_SECONDS = 10.0
# Agents at one place may still reach each other only through other hosts.
ROUTES_PARTNER_HOPS = 16

LOCK, LEFT = "routes.lock", "routes.left"
_GATE = "handover"


class Custodian:
    """One agent's dealings with one object, on that agent's host. Use it inside `alone`."""

    def __init__(self, space: peerd.Client, plan: Plan, run: str, agent: str, name: str) -> None:
        self._space, self._plan, self._run, self._agent, self._name = space, plan, run, agent, name
        if all(deed.object != name for _, deed in plan.route(agent).deeds()):
            raise peerd.BadRequest(f"the route of {agent} has no hand-over of {name!r}")
        self._first_holder = custody.first_holder(plan, name, plan.suppliers().get(name, []))
        self._records: list[Record] = []

    @contextlib.contextmanager
    def alone(self) -> Iterator[None]:
        """Keeps other commands for this agent and object out, and learns what the partners know."""
        space, lock = self._space, (LOCK, self._run, self._name, self._agent)
        space.out(*lock, mine := secrets.token_hex(8), keep="connection")
        try:
            # A read gives the oldest match.
            if space.read(*lock, str)[-1] != mine:
                raise peerd.Busy(
                    f"another command is handing {self._name} over for {self._agent}; let it end"
                )
            self._load()
            yield
        finally:
            with contextlib.suppress(peerd.PeerdError):
                space.take(*lock, mine, timeout=0)

    def _load(self) -> None:
        pattern = custody.pattern(self._run, self._name)
        found = [(match.host, custody.read_record(match)) for match in self._space.find(*pattern)]
        own = [record for record in map(custody.read_record, self._space.scan(*pattern)) if record]
        for host, record in found:
            if record and record.agent == self._agent and record not in own:
                raise peerd.Denied(f"{self._agent} keeps its records on the host {host}; run this there")
        self._records = [record for _, record in found if record] + own
        last = self._last
        if last and last.outcome == PENDING and (word := self._partners_word(last.transfer)) != PENDING:
            self._write(last.transfer, word)
        # A power cut can cost a giver its last records. It must not hold the object again for that.
        for transfer, outcome in History(self._records).outcomes().items():
            last = self._last
            newer = last is None or transfer.turn > last.transfer.turn
            if newer and (transfer.giver, outcome) == (self._agent, DONE):
                self._write(transfer, DONE)

    @property
    def _last(self) -> Record | None:
        return History(self._records).last.get(self._agent)

    def _partners_word(self, transfer: Transfer) -> str:
        partner = transfer.taker if transfer.giver == self._agent else transfer.giver
        return History(self._records).word(transfer, partner)

    def _write(self, transfer: Transfer, outcome: str) -> None:
        last = self._last
        record = Record(self._name, self._agent, last.number + 1 if last else 1, outcome, transfer)
        self._space.out(*record.fields(self._run))
        self._records.append(record)

    def _doubt(self, transfer: Transfer) -> peerd.PeerdError:
        return peerd.Disconnected(
            f"{self._name} is in doubt between {transfer.giver} and {transfer.taker}; "
            "run `peerctl routes settle` when their hosts can reach each other",
            in_doubt=True,
        )

    def _expect(self, holding: bool) -> None:
        last = self._last
        if last and last.outcome == PENDING:
            raise self._doubt(last.transfer)
        if holding != (last.holds if last else self._agent == self._first_holder):
            raise peerd.Denied(
                f"{self._agent} {'does not hold' if holding else 'already holds'} {self._name}"
            )

    def _expect_no_other_holder(self) -> None:
        for record in History(self._records).last.values():
            if record.holds and record.agent != self._agent:
                raise peerd.Denied(f"{record.agent} holds {self._name}")

    def _planned(self, place: str, gives: bool, face_to_face: bool) -> Counter:
        """What the partner must agree on. A loan goes both ways."""
        places = self._plan.map.outwards(place)
        for stop, deed in self._plan.route(self._agent).deeds():
            fits = (deed.object, deed.kind != "async") == (self._name, face_to_face) and stop.place in places
            if fits and (deed.gives == gives or deed.kind == "loan"):
                return self._plan.counter(self._agent, stop.place, deed)
        verb = (("collect", "leave"), ("take", "give"))[face_to_face][gives]
        raise peerd.BadRequest(f"the plan does not have {self._agent} {verb} {self._name} at {place}")

    def _turn(self, now: float | None) -> int:
        """Plan time takes part so that turns rise even when an earlier holder is out of reach."""
        return max(
            int((now or 0) * 1000), 1 + max((record.transfer.turn for record in self._records), default=0)
        )

    def exchange(
        self, place: str, gives: bool, partner: str | None, timeout: float | None, now: float | None
    ) -> Json:
        place, _, _, restrictions = self._planned(place, gives, True)
        self._expect(holding=gives)
        topic = hashlib.sha256(json.dumps([self._run, self._name, place, restrictions]).encode()).hexdigest()
        ticket = secrets.token_hex(8)
        agent = self._space.agent(f"routes/{self._agent}/{ticket}")
        fields: list[object] = [str, int, partner or str, self._agent]
        join = agent.participate
        if gives:
            join, fields = agent.advertise, [ticket, self._turn(now), self._agent, partner or str]
        try:
            joined = join(_GATE, topic=topic, fields=fields, hops=ROUTES_PARTNER_HOPS, timeout=timeout)
        except peerd.Timeout:
            raise peerd.Timeout(
                f"nobody came to {'take' if gives else 'give'} {self._name} at {place}"
            ) from None
        ticket, turn, giver, taker = joined.values
        return self._commit(agent, Transfer(ticket, turn, giver, taker, place))

    def _commit(self, agent: peerd.Agent, transfer: Transfer) -> Json:
        self._write(transfer, PENDING)
        try:
            agent.sync(peerd.Offer(_GATE, transfer.ticket), parties=2, timeout=ROUTES_COMMIT_SECONDS)
        except (peerd.Timeout, peerd.Disconnected) as error:
            if error.in_doubt:
                raise self._doubt(transfer) from None
            self._write(transfer, FAILED)
            raise peerd.Timeout(
                f"the partner went away, and {transfer.giver} keeps {self._name}; try again"
            ) from None
        self._write(transfer, DONE)
        return self._whereabouts()

    def leave(self, place: str, now: float | None) -> Json:
        place = self._planned(place, True, False).place
        self._expect(holding=True)
        transfer = Transfer(secrets.token_hex(8), self._turn(now), self._agent, None, place)
        self._write(transfer, DONE)
        self._space.out(LEFT, self._run, self._name, place, transfer.turn)
        return self._whereabouts()

    def collect(self, place: str, timeout: float | None, force: bool, now: float | None) -> Json:
        """Takes the one tuple that the leaver put out, which no second collector can have too."""
        place = self._planned(place, False, False).place
        self._expect(holding=False)
        turn = self._turn(None) - 1
        where = f"turn >= {turn}"
        try:
            left = LEFT, self._run, self._name, place, peerd.named("turn", int)
            turn = self._space.take(*left, where=where, group="/", timeout=0 if force else timeout)[-1]
        except peerd.Timeout:
            if not force:
                message = (
                    f"no host in reach has left {self._name} at {place}; if you have it in hand, add --force"
                )
                raise peerd.Timeout(message) from None
            self._expect_no_other_holder()
        turn = max(turn + 1, self._turn(now))
        self._write(Transfer(secrets.token_hex(8), turn, None, self._agent, place), DONE)
        return self._whereabouts()

    def settle(self, holder: str | None) -> Json:
        """`holder` is a person's word. It counts only where the records do not know, or disagree."""
        last = self._last
        if last and holder is not None:
            transfer = last.transfer
            if holder not in (transfer.giver, transfer.taker):
                raise peerd.BadRequest(
                    f"{holder} had no part in the last hand-over of {self._name} by {self._agent}"
                )
            said = DONE if holder == transfer.taker else FAILED
            known = self._partners_word(transfer)
            known = last.outcome if known == PENDING else known
            if known not in (PENDING, said):
                raise peerd.Denied(
                    f"the records show that the hand-over {'was done' if known == DONE else 'failed'}"
                )
            if last.outcome != said:
                if holder == self._agent:
                    self._expect_no_other_holder()
                self._write(transfer, said)
        elif last and last.outcome == PENDING:
            raise peerd.Disconnected(
                f"no host in reach knows whether {last.transfer.giver} gave {self._name} "
                f"to {last.transfer.taker}; try later, or look and say who has it with --holder",
                in_doubt=True,
            )
        return self._whereabouts()

    def _whereabouts(self) -> Json:
        return {"object": self._name} | History(self._records).whereabouts(self._first_holder)
