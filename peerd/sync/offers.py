"""Offers: what a call is willing to do, read from the wire."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from typing import NamedTuple
from weakref import WeakValueDictionary

from peerd import limits
from peerd.data import cbor, checks
from peerd.data.long.cbor import decode_paced, pieces
from peerd.data.long.runs import has_many_values
from peerd.data.names import read_name
from peerd.data.patterns import PART_BYTES, Pattern, has_wildcard
from peerd.data.recent import Compiling
from peerd.data.slicing import SLICE_VALUES, is_sliced, spend
from peerd.data.values import (
    VALUE_WEIGHT,
    Checked,
    Reader,
    Value,
    brief,
    check_scalar,
    form_of,
    read_tuple,
    same,
)
from peerd.data.weights import LongWeight, Weight, check_size
from peerd.errors import BadRequest, PeerdError, TooLarge

_ANY = {"$any": True}
_JOIN_KEYS = ("gates", "topic", "fields", "where", "hops")
_EVENT_KEYS = ("gate", "fields", "where")
# A shorter output is quick to measure again.
_LONG_OUTPUT_BYTES = 4 * limits.KIB

# Only offers with the same topic, number of gates and number of fields can join.
Kind = tuple[str, int, int]


class _Interned:
    """An output with many values. Equal ones are one object, so that comparing them takes no time."""

    def __init__(self, value: Value) -> None:
        self.value = value


_INTERNED: WeakValueDictionary[bytes, _Interned] = WeakValueDictionary()


def _digest(value: Value) -> bytes:
    digest = hashlib.sha256()
    for piece in pieces(value):
        digest.update(piece)
        spend(SLICE_VALUES)
    return digest.digest()


class OfferReader(Reader):
    """Reads the offers of one call, which share the size limit of one tuple, and one limit on guards."""

    guard_chars = 0
    parts = 0  # of the inputs
    names = 0  # the weight of the gates that joins list

    def charge(self, offers: int) -> int:
        """The memory of what it has read, as this many offers."""
        return (
            self.memory
            + self.names
            + self.parts * PART_BYTES
            + self.guard_chars * limits.GUARD_CHAR_BYTES
            + offers * limits.OFFER_OVERHEAD_BYTES
        )


class Fields:
    """The outputs, inputs and guard of one offer. `mask` has a bit for each output's position.

    `weight` is that of the fields alone. `long` has the bytes and the values of each long output.
    """

    __slots__ = (
        "_inputs",
        "_interned",
        "_probes",
        "arity",
        "guard_chars",
        "long",
        "looks_deep",
        "mask",
        "outputs",
        "weight",
        "where",
        "wire",
    )

    def __init__(self, wire: Value, where: object, reader: OfferReader) -> None:
        if type(wire) is not list:
            raise BadRequest(f'fields is a list such as [1, {{"$any": "int"}}], not {brief(wire)}')
        if len(wire) > limits.OFFER_FIELDS:
            raise TooLarge(f"an offer has at most {limits.OFFER_FIELDS} fields; put more in a list")
        before = reader.weight
        reader.enter(wire, 0)
        self.wire = wire
        self.where = where
        self.arity = len(wire)
        self.outputs: dict[int, Value] = {}
        self.mask = self.guard_chars = 0
        self._interned: tuple[_Interned, ...] = ()
        self.long: tuple[tuple[int, int, int], ...] = ()
        for position, field in enumerate(wire):
            if not has_wildcard(field):
                self._read_output(position, field, reader)
        self._probes: list[tuple[int, Pattern | _OneField]] | None = None
        self._inputs: Pattern | None = None
        if where is not None or len(self.outputs) < self.arity:
            inputs = [_ANY if at in self.outputs else field for at, field in enumerate(wire)]
            self._inputs = Pattern(inputs, where, allow_empty=True)
            if self._inputs.has_rest:
                raise BadRequest("an offer cannot have a rest wildcard; use a wildcard for a whole list")
            if type(where) is str:
                self.guard_chars = len(where)
                reader.guard_chars += len(where)
                if reader.guard_chars > limits.SYNC_GUARD_CHARS:
                    raise TooLarge(
                        f"the guards of a call have at most {limits.SYNC_GUARD_CHARS} characters in all"
                    )
            reader.parts += self._inputs.parts
            reader.bytes += self._inputs.weight
            if reader.bytes > limits.TUPLE_BYTES:
                raise TooLarge(f"the offers of a call hold at most {limits.TUPLE_BYTES // limits.MIB} MiB")
        self.looks_deep = self._inputs is not None and self._inputs.looks_deep
        self.weight = reader.weight - before

    def _read_output(self, position: int, field: Value, reader: OfferReader) -> None:
        size, values = reader.bytes, reader.values
        if type(field) is Checked:
            assert type(field.weight) is LongWeight
            self.outputs[position] = field.fields[0]
            reader.add(field.weight)
        else:
            self.outputs[position] = reader.read(field, 1, True)
        self.mask |= 1 << position
        size, values = reader.bytes - size, reader.values - values
        if size + values * VALUE_WEIGHT > _LONG_OUTPUT_BYTES:
            self.long += ((position, size, values),)
        if values > limits.VALUE_MANY_VALUES and is_sliced():
            key = _digest(self.outputs[position])
            interned = _INTERNED.setdefault(key, _Interned(self.outputs[position]))
            self._interned += (interned,)
            self.outputs[position] = interned.value

    def takes_long(self, values: list[Value]) -> bool:
        """True if `supplies` or `may_accept` should be run in slices."""
        return (self.looks_deep or bool(self.long)) and has_many_values(values)

    def supplies(self, values: list[Value]) -> int | None:
        """None if the offer refuses `values`. Otherwise a mask of the positions at which it outputs them.

        An output of 1 accepts the value 1.0, but does not supply it.
        """
        mask = self.mask
        for position, output in self.outputs.items():
            value = values[position]
            if value is not output and not _same_form(output, value):
                if not same(output, value):
                    return None
                mask ^= 1 << position
        return mask if self._inputs is None or self._inputs.matches(values) else None

    def may_accept(self, values: list[Value], filled: int) -> bool:
        """False if the offer refuses `values` whatever comes at the positions outside `filled`."""
        if any(filled >> at & 1 and not same(output, values[at]) for at, output in self.outputs.items()):
            return False
        if self._probes is None:
            self._probes = self._make_probes()
        return all(needs & ~filled or probe.matches(values) for needs, probe in self._probes)

    def _make_probes(self) -> list[tuple[int, Pattern | _OneField]]:
        """One test for each typed input, and one for the rest, each with the positions that it reads."""
        rest: list[Value] = [_ANY] * self.arity
        typed: dict[str, list[int]] = {}
        needs = 0
        for position, field in enumerate(self.wire):
            if position in self.outputs or field == _ANY:
                continue
            if type(field) is dict and "$any" in field and "$as" not in field:
                typed.setdefault(field["$any"], []).append(position)
            else:
                rest[position] = field
                needs |= 1 << position
        probes: list[tuple[int, Pattern | _OneField]] = [(needs, Pattern(rest, self.where, allow_empty=True))]
        for kind, positions in typed.items():
            pattern = Pattern([{"$any": kind}])
            probes += [(1 << position, _OneField(position, pattern)) for position in positions]
        return probes


class _OneField(NamedTuple):
    """A pattern for the value at one position."""

    position: int
    pattern: Pattern

    def matches(self, values: list[Value]) -> bool:
        return self.pattern.matches([values[self.position]])


def _same_form(a: Value, b: Value) -> bool:
    """Tells 1 from 1.0, so that an event carries what one of its parties wrote."""
    kind = type(a)
    if kind is not type(b):
        return False
    if kind is not list and kind is not dict:
        return bool(a == b)
    return _digest(a) == _digest(b) if is_sliced() else a == b and form_of(a) == form_of(b)


def take_long_to_agree(first: Fields, second: Fields) -> bool:
    if not (first.long or second.long):
        return False
    return first.takes_long(list(second.outputs.values())) or second.takes_long(list(first.outputs.values()))


def agree(first: Fields, second: Fields) -> list[Value] | None:
    """The values on which two offers agree, if they do."""
    if first.arity != second.arity or first.mask | second.mask != (1 << first.arity) - 1:
        return None
    for outputs in (second.outputs | first.outputs, first.outputs | second.outputs):
        values = [outputs[position] for position in range(first.arity)]
        if first.supplies(values) is not None and second.supplies(values) is not None:
            return values if fit_a_tuple(values, first.weight + second.weight, (first, second)) else None
    return None


def fit_a_tuple(values: list[Value], most_weight: int, offers: Iterable[Fields]) -> bool:
    """Outputs of several offers can add up to more than a message holds. The offers agree on the values."""
    if most_weight <= limits.TUPLE_BYTES:
        return True
    long = {position: sizes for fields in offers for position, *sizes in fields.long}
    reader = Reader()
    try:
        reader.read([None if at in long else value for at, value in enumerate(values)], 0, False)
        check_size(*map(sum, zip((reader.bytes, reader.values), *long.values(), strict=True)))
    except TooLarge:
        return False
    return True


def read_values(values: Value) -> tuple[list[Value], Weight]:
    """The plain values of an event or a join, and their weight."""
    if values == []:
        return [], 0
    values, weight = read_tuple(values, forms=False)
    for at, value in (
        enumerate(values[: limits.OFFER_FIELDS])
        if _INTERNED and type(weight) is LongWeight and is_sliced()
        else ()
    ):
        if has_many_values([value]) and (interned := _INTERNED.get(_digest(value))) is not None:
            values[at] = interned.value
    return values, weight


class EventOffer(NamedTuple):
    """An offer to take part in an event on one gate."""

    place: int  # among the offers of its call
    gate: str
    fields: Fields


class JoinOffer(NamedTuple):
    """An offer to join another agent's group, as advertiser or as participant."""

    place: int
    advertises: bool
    gates: list[str]
    topic: str
    fields: Fields
    hops: int

    @property
    def kind(self) -> Kind:
        return self.topic, len(self.gates), self.fields.arity


def prepare(op: str, fields: dict[str, Value]) -> None:
    """Compiles the fields of a call with offers, in place. The result can be run any number of times."""
    if op == "sync":
        fields["offers"] = read_offers(fields["offers"])
    else:
        fields["offers"] = read_lone_join(op, {key: fields.pop(key, None) for key in _JOIN_KEYS})


def read_lone_join(op: str, terms: dict[str, Value]) -> tuple[list[EventOffer], list[JoinOffer], int]:
    """As `read_offers`, for an `advertise` or a `participate`."""
    reader = OfferReader()
    return [], [read_join(0, op == "advertise", terms, reader)], reader.charge(1)


def read_offers(wire: Value) -> tuple[list[EventOffer], list[JoinOffer], int]:
    """The offers of a `sync`, and the memory that they take."""
    if type(wire) is not list or not wire:
        raise BadRequest(f'offers is a non-empty list such as [{{"gate": "g"}}], not {brief(wire)}')
    if len(wire) > limits.SYNC_OFFERS:
        raise TooLarge(f"a sync has at most {limits.SYNC_OFFERS} offers")
    events, joins, reader = [], [], OfferReader()
    for place, offer in enumerate(wire):
        try:
            if type(offer) is not dict:
                raise BadRequest(f'expected a map such as {{"gate": "g"}}, not {brief(offer)}')
            if "gate" in offer:
                _refuse_other_keys(offer, _EVENT_KEYS)
                events.append(EventOffer(place, read_name(offer["gate"], "a gate"), _fields(offer, reader)))
            elif len(offer) == 1 and ("advertise" in offer or "participate" in offer):
                ((kind, join),) = offer.items()
                joins.append(read_join(place, kind == "advertise", join, reader))
            else:
                raise BadRequest("an offer has the key gate, or only advertise, or only participate")
        except PeerdError as error:
            raise type(error)(f"offer {place}: {error.message}") from None
    return events, joins, reader.charge(len(wire))


def read_join(place: int, advertises: bool, join: Value, reader: OfferReader) -> JoinOffer:
    if type(join) is not dict or join.get("gates") is None:
        raise BadRequest('advertise and participate take a map with gates, such as {"gates": ["g"]}')
    _refuse_other_keys(join, _JOIN_KEYS)
    topic, hops = join.get("topic"), join.get("hops")
    if type(hops) is float and hops.is_integer():
        hops = int(hops)
    gates = read_gates(join["gates"])
    reader.names += sum(map(len, gates)) + len(gates) * VALUE_WEIGHT
    return JoinOffer(
        place,
        advertises,
        gates,
        "" if topic is None else read_topic(topic),
        _fields(join, reader),
        1 if hops is None else checks.count(hops),
    )


def read_advert(wire: Value, where: Value) -> tuple[Fields, int]:
    """The fields of another host's advert, and the memory that they take."""
    reader = OfferReader()
    return Fields(wire, where, reader), reader.charge(1)


def read_gates(wire: Value) -> list[str]:
    if type(wire) is list and len(wire) > limits.AGENT_GATES:
        raise TooLarge(f"a join has at most {limits.AGENT_GATES} gates")
    gates: list[str] = checks.list_of(lambda gate: read_name(gate, "a gate"))(wire)
    if len(dict.fromkeys(gates)) < len(gates):
        raise BadRequest("a gate is listed twice")
    return gates


def read_topic(topic: Value) -> str:
    if type(topic) is not str:
        raise BadRequest(f"a topic is text, not {brief(topic)}")
    if len(topic) > limits.NAME_CHARS:
        raise TooLarge(f"a topic has at most {limits.NAME_CHARS} characters")
    check_scalar(topic)
    return topic


def _fields(offer: dict[str, Value], reader: OfferReader) -> Fields:
    wire = offer.get("fields")
    return Fields([] if wire is None else wire, offer.get("where"), reader)


def _refuse_other_keys(offer: dict[str, Value], known: tuple[str, ...]) -> None:
    for key in offer:
        if key not in known:
            raise BadRequest(f"unknown key {brief(key)}; this offer takes {', '.join(known)}")


def pack_events(events: list[EventOffer]) -> Value:
    """Small offers travel as bytes, so that a coordinator need not compile again what it has just seen."""
    wire, size = [], 0
    for place, gate, fields in events:
        wire.append([place, gate, fields.wire, fields.where])
        size += len(gate) + fields.weight + fields.guard_chars + 8
    return cbor.encode(wire) if size <= limits.REPEAT_REQUEST_BYTES else wire


def unpack_events(wire: Value) -> tuple[list[EventOffer], int]:
    if type(wire) is not bytes:
        return read_events(wire)
    return (
        _RECENT_EVENTS[wire] if len(wire) <= limits.REPEAT_REQUEST_BYTES else read_events(decode_paced(wire))
    )


_RECENT_EVENTS = Compiling(lambda data: read_events(cbor.decode(data)), lambda read: read[1])


def read_events(wire: Value) -> tuple[list[EventOffer], int]:
    """Event offers as `pack_events` listed them, and the memory that they take."""
    if type(wire) is not list or len(wire) > limits.SYNC_OFFERS:
        raise BadRequest("expected a list of offers")
    events, reader = [], OfferReader()
    for offer in wire:
        if type(offer) is not list or len(offer) != 4:
            raise BadRequest("an offer is a list of 4 items")
        place, gate, fields, where = offer
        events.append(EventOffer(checks.count(place), read_name(gate), Fields(fields, where, reader)))
    return events, reader.charge(len(events))
