"""Patterns: tuples that may hold wildcards at any depth, with an optional guard."""

from __future__ import annotations

import itertools
import keyword
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from peerd import limits
from peerd.data.guards import read_guard
from peerd.data.slicing import paced
from peerd.data.values import REST, TYPES, Reader, Value, brief, check_scalar, same
from peerd.data.weights import INDEXED_ITEMS
from peerd.errors import BadRequest, TooLarge

Bindings = dict[str, Value]
_Test = Callable[[Value, Bindings], bool]

# A scalar's place in a tuple: its field's position, then the position or key inside that field.
Path = int | tuple[int, int | str]

# Longer bytes are a payload. Nobody looks them up, and hashing them costs as much as sending them.
INDEXED_BYTES = 1024
# The memory of one compiled wildcard, list or map, at most.
PART_BYTES = 768


def is_indexed(value: Value) -> bool:
    kind = type(value)
    return kind is not list and kind is not dict and (kind is not bytes or len(value) <= INDEXED_BYTES)


def has_wildcard(wire: Value, depth: int = 1) -> bool:
    """True if a wire value holds a wildcard. It need not be checked: what lies too deep is left unread."""
    if type(wire) is dict:
        if "$literal" in wire or "$any" in wire:
            return "$literal" not in wire
        wire = wire.values()
    elif type(wire) is not list:
        return False
    items = paced(wire, len(wire))
    return depth < limits.VALUE_DEPTH_LEVELS and any(map(has_wildcard, items, itertools.repeat(depth + 1)))


def inner_scalars(position: int, field: Value) -> Iterator[tuple[Path, Value]]:
    """The scalars directly inside a field that is a list or map, with their paths."""
    for key, item in field.items() if type(field) is dict else enumerate(field[:INDEXED_ITEMS]):
        if is_indexed(item):
            yield (position, key), item


class Pattern:
    """A checked pattern. `wire` and `where` are what it was made from, for sending to other hosts.

    A match has `arity` fields, or more if the pattern ends in a rest wildcard and so is `open`.
    `has_rest` is true if it has such a wildcard at any depth.
    """

    __slots__ = (
        "_guard",
        "_scalars",
        "_tests",
        "_types",
        "arity",
        "cost",
        "encoded",
        "has_rest",
        "keys",
        "looks_deep",
        "open",
        "parts",
        "verdicts",
        "weight",
        "where",
        "wire",
    )

    def __init__(self, wire: Value, where: object = None, *, allow_empty: bool = False) -> None:
        if type(wire) is not list or not (wire or allow_empty):
            found = "an empty list" if wire == [] else brief(wire)
            raise BadRequest(f'a pattern is a non-empty list such as ["temp", {{"$any": true}}], not {found}')
        self.wire = wire
        self.where = where
        self.encoded: bytes | None = None  # for whoever sends it to keep
        self.open = _ends_in_rest(wire)
        self.arity = len(wire) - self.open
        self._scalars: list[tuple[int, Value]] = []
        self._types: list[tuple[int, tuple[type, ...]]] = []
        self._tests: list[tuple[int, _Test]] = []
        # Scalars that every match has, by path: what an index can look up.
        self.keys: list[tuple[Path, Value]] = []

        compiler = _Compiler()
        compiler.enter(wire, 0)
        for position, field in enumerate(wire):
            kind = type(field)
            if position >= INDEXED_ITEMS or position == self.arity:
                self._tests.append((-1, compiler.items(wire, 0, position)))
                break
            if kind is not dict and kind is not list:
                compiler.bytes += check_scalar(field)
                self._scalars.append((position, field))
                if kind is not bytes or len(field) <= INDEXED_BYTES:
                    self.keys.append((position, field))
            elif kind is dict and len(field) == 1 and "$any" in field:
                if field["$any"] is not True:
                    self._types.append((position, _wildcard_types(field["$any"])))
            else:
                self._tests.append((position, compiler.test(field, 1)))
                self._add_keys(position, field)
        if compiler.bytes > limits.TUPLE_BYTES:
            raise TooLarge(
                f"a pattern holds at most {limits.TUPLE_BYTES // limits.MIB} MiB of text and bytes"
            )
        if self.open:
            # A tuple has a field at least. One that has been removed has none, and must match nothing.
            self.arity = max(self.arity, 1)
        self.weight = compiler.weight
        self.parts = compiler.parts + len(self._tests)  # each is compiled to a test of its own
        self.has_rest = compiler.has_rest
        # Roughly what trying one candidate adds to a search, in the units of `TupleIndex.search`.
        self.cost = compiler.values + (len(where) if type(where) is str else 0)
        self._guard = None if where is None else read_guard(where, compiler.names)
        # Trying it on a long tuple can take long. `Work` does that in slices, and notes the verdict.
        self.looks_deep = self.cost > limits.VALUE_MANY_VALUES or where is not None or compiler.repeats_a_name
        self.verdicts: tuple[tuple[int, bool], ...] = ()

    def _add_keys(self, position: int, field: Value) -> None:
        if type(field) is dict:
            if "$any" in field:
                return
            field = field.get("$literal", field)
        if is_indexed(field):
            self.keys.append((position, field))
        elif type(field) is not bytes and len(field) <= INDEXED_ITEMS:
            self.keys.extend(inner_scalars(position, field))

    def matches(self, fields: list[Value]) -> bool:
        if len(fields) != self.arity and not (self.open and len(fields) > self.arity):
            return False
        for position, scalar in self._scalars:
            field = fields[position]
            if field != scalar or (type(field) is not type(scalar) and bool in (type(field), type(scalar))):
                return False
        for position, kinds in self._types:
            if type(fields[position]) not in kinds:
                return False
        if not self._tests and self._guard is None:
            return True
        bindings: Bindings = {}
        for position, test in self._tests:
            if not test(fields[position] if position >= 0 else fields, bindings):
                return False
        return self._guard is None or self._guard.holds(bindings)


def pattern_bytes(pattern: Pattern) -> int:
    """A compiled pattern, with what it was made from."""
    guard = len(pattern.where) if type(pattern.where) is str else 0
    values = min(pattern.cost - guard, limits.PATTERN_PARTS)
    compiled = max(values * PART_BYTES // 2, pattern.parts * PART_BYTES)
    return 2 * pattern.weight + compiled + guard * limits.GUARD_CHAR_BYTES


def _ends_in_rest(wire: list[Value]) -> bool:
    return bool(wire) and type(wire[-1]) is dict and wire[-1].get("$any") == REST


def _wildcard_types(name: Value) -> tuple[type, ...]:
    if name == REST:
        raise BadRequest("the rest wildcard must be the last item of a list")
    if type(name) is not str or name not in TYPES:
        raise BadRequest(f"$any takes true or a type ({', '.join(TYPES)}) or {REST}, not {brief(name)}")
    return TYPES[name]


class _Compiler(Reader):
    """Turns the parts of a pattern into tests. A part with no wildcard and no map needs only `same`."""

    __slots__ = ("has_rest", "names", "parts", "repeats_a_name")

    def __init__(self) -> None:
        self.bytes = self.values = self.parts = 0
        self.names: set[str] = set()
        self.has_rest = self.repeats_a_name = False

    def test(self, wire: Value, depth: int) -> _Test:
        if type(wire) is dict and "$literal" not in wire:
            return self._wildcard(wire) if "$any" in wire else self._map(wire, depth)
        if type(wire) is list:
            self.enter(wire, depth)
            return self.items(wire, depth, 0)
        exact = self.read(wire, depth, True)
        return lambda value, bindings: same(exact, value)

    def items(self, wire: list[Value], depth: int, start: int) -> _Test:
        is_open = _ends_in_rest(wire)
        length = len(wire) - is_open
        tests = self._tests(enumerate(wire[start:length], start), length - start, depth)
        # The stretches of scalars between them, each compared at once.
        ends = [start - 1, *[at for at, _ in tests], length]
        scalars = [slice(a + 1, b) for a, b in itertools.pairwise(ends) if a + 1 < b]
        rest = self._rest(wire[-1], length) if is_open else None
        return lambda value, bindings: (
            type(value) is list
            and (len(value) >= length if is_open else len(value) == length)
            and all(same(wire[at], value[at]) for at in scalars)
            and all(test(value[at], bindings) for at, test in tests)
            and (rest is None or rest(value, bindings))
        )

    def _rest(self, wire: dict[str, Value], start: int) -> _Test | None:
        """A test of the whole list, if the wildcard names its items from `start` on."""
        self.has_rest = True
        bind = self._wildcard(wire | {"$any": True})
        return (lambda value, bindings: bind(value[start:], bindings)) if "$as" in wire else None

    def _map(self, wire: dict[str, Value], depth: int) -> _Test:
        self.enter(wire, depth)
        tests = self._tests(wire.items(), len(wire), depth)
        scalars = [key for key, item in paced(wire.items(), len(wire)) if type(item) not in (list, dict)]
        return lambda value, bindings: (
            type(value) is dict
            and all(key in value and same(wire[key], value[key]) for key in paced(scalars, len(scalars)))
            and all(key in value and test(value[key], bindings) for key, test in tests)
        )

    def _tests(self, items: Iterable[tuple[Any, Value]], count: int, depth: int) -> list[tuple[Any, _Test]]:
        """A test for each place but those of the scalars, which are only checked."""
        tests = []
        for place, item in paced(items, count):
            if type(item) is list or type(item) is dict:
                self.parts += 1
                if self.parts > limits.PATTERN_PARTS:
                    raise TooLarge(
                        f"a pattern holds at most {limits.PATTERN_PARTS} wildcards, lists and maps; "
                        "wrap plain data in $literal"
                    )
                tests.append((place, self.test(item, depth + 1)))
            else:
                self.bytes += check_scalar(item)
        return tests

    def _wildcard(self, wire: dict[str, Value]) -> _Test:
        for key in wire:
            if key not in ("$any", "$as"):
                raise BadRequest(f"a wildcard has only $any and $as, not {brief(key)}; wrap data in $literal")
        kinds = None if wire["$any"] is True else _wildcard_types(wire["$any"])
        if "$as" not in wire:
            return lambda value, bindings: kinds is None or type(value) in kinds
        name = wire["$as"]
        if type(name) is not str or not name.isidentifier() or keyword.iskeyword(name):
            raise BadRequest(f"$as takes a name that a guard can use, such as t or room_2, not {brief(name)}")
        if len(name) > limits.NAME_CHARS:
            raise TooLarge(f"a wildcard's name has at most {limits.NAME_CHARS} characters")
        # Python's parser reads the guard's names in this form.
        name = unicodedata.normalize("NFKC", name)
        self.repeats_a_name |= name in self.names
        self.names.add(name)

        def bind(value: Value, bindings: Bindings) -> bool:
            if kinds is not None and type(value) not in kinds:
                return False
            bound = bindings.setdefault(name, value)
            return bound is value or same(bound, value)

        return bind
