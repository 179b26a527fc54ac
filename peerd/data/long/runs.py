"""Tells long values from short ones, cuts them into runs, and checks and weighs them in steps."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from itertools import islice
from typing import Any, NamedTuple, TypeAlias, TypeVar

from peerd import limits
from peerd.data import values
from peerd.data.slicing import SLICE_VALUES, spend
from peerd.data.values import VALUE_WEIGHT, Checked, Value, read_tuple
from peerd.data.weights import INDEXED_ITEMS, Weight

_Result = TypeVar("_Result")
Steps: TypeAlias = Generator[None, None, _Result]

# Part of an encoding. An empty one only marks a step of the work.
Piece: TypeAlias = bytes | memoryview

SHORT = limits.VALUE_SHORT_BYTES
# Characters of text that are encoded in one step.
TEXT_STEP = SHORT // 4
# The values that `least_length` looks at.
_SAMPLE_VALUES = 256
_SIZED = frozenset((str, bytes, list, dict))

# `Freer.hold`, in a process that has one.
freers: list[Callable[[Value], object]] = []


class LongItem(NamedTuple):
    place: Any  # its position or key
    item: Value


class Unwritten:
    """A long plain value in a reply. `write_value` is applied to it piece by piece, as it is encoded."""

    def __init__(self, value: Value) -> None:
        self.value = value


def write_later(value: Value, weight: Weight) -> Value:
    """As `write_value`, for a field of a reply to a client."""
    return values.write_value(value) if weight <= SHORT else Unwritten(value)


def size(value: Value) -> int:
    """Text and bytes, and `VALUE_WEIGHT` for each value. Past `SHORT` it may stop, and give too little."""
    kind = type(value)
    if kind is not list and kind is not dict:
        if kind is Unwritten:
            return max(size(value.value), SHORT + 1)
        return len(value) if kind is str or kind is bytes else 0
    total, containers = 0, [value]
    for container in containers:
        total += VALUE_WEIGHT * len(container)
        if total > SHORT:
            break
        if type(container) is dict:
            for key in container:
                if type(key) is str:
                    total += len(key)
            container = container.values()
        for item in container:
            kind = type(item)
            if kind is str or kind is bytes:
                total += len(item)
            elif kind is list or kind is dict:
                containers.append(item)
            elif kind is Unwritten:
                total += size(item)
    return total


def least_length(value: Value) -> int:
    """A length that the value's encoding has at least, from a look at its first values."""
    total, seen = 0, [value]
    for item in seen:
        if type(item) is Unwritten:
            item = item.value
        kind = type(item)
        if kind is list or kind is dict:
            seen += islice(item.values() if kind is dict else item, _SAMPLE_VALUES - len(seen))
        elif kind is not str and kind is not bytes:
            continue
        total += len(item)
    return total


def runs(container: Value) -> Iterator[Any]:
    """The items in order: short ones gathered into lists or maps, and each long one as a `LongItem`."""
    is_map = type(container) is dict
    run: Any = {} if is_map else []
    total = 0
    for place, item in container.items() if is_map else enumerate(container):
        kind = type(item)
        more = 0 if kind is int or kind is float else size(item)
        if is_map:
            more += size(place)
        if run and total + more > SHORT:
            yield run
            run, total = {} if is_map else [], 0
        if more > SHORT:
            yield LongItem(place, item)
            continue
        total += more + VALUE_WEIGHT
        if is_map:
            run[place] = item
        else:
            run.append(item)
    if run:
        yield run


def convert(
    container: Value, short: Callable[[Value], Value], long: Callable[[LongItem], Steps[Value]]
) -> Steps[None]:
    """Replaces the items of a list or map, in place: each run by `short`, and each long item by `long`."""
    position = 0
    for run in runs(container):
        if type(run) is LongItem:
            container[run.place] = yield from long(run)
            position += 1
        else:
            if type(run) is dict:
                container.update(short(run))
            else:
                container[position : position + len(run)] = short(run)
            position += len(run)
        yield


def measure(value: Value) -> tuple[int, int]:
    """The number of values inside an unchecked value, and an upper estimate of its memory."""
    count = memory = 0
    containers: list[Any] = [[value]]
    for container in containers:
        items: Any = container
        if type(container) is dict:
            items = [*container, *container.values()]
        count += len(items)
        for item in items:
            kind = type(item)
            if kind is str or kind is bytes:
                memory += item.__sizeof__()
            elif kind is list:
                memory += values.LIST_BYTES
                containers.append(item)
            elif kind is dict:
                memory += values.MAP_BYTES + values.MAP_ITEM_BYTES * len(item)
                containers.append(item)
    return count - 1, memory + count * values.VALUE_BYTES


def weigh(value: Value) -> Iterator[int]:
    """The memory of a long value, a part at a time."""
    if type(value) is not list and type(value) is not dict:
        yield measure(value)[1]
        return
    for run in runs(value):
        if type(run) is LongItem:
            yield size(run.place)
            yield from weigh(run.item)
        else:
            yield measure(run)[1]


def free_in_steps(container: Value) -> None:
    """For a list or map with many values: see `freeing`."""
    for hold in freers[-1:]:
        hold(container)


def check_tuple(wire: Value, forms: bool = True) -> Checked:
    """`read_tuple`, to be run with `in_slices`."""
    fields, weight = read_tuple(wire, forms)
    if fields is not wire and has_many_values(fields):
        # Taking the forms out has copied the lists around them.
        free_in_steps(fields)
    for field in fields[:INDEXED_ITEMS]:
        if type(field) is str and len(field) > SHORT:
            spend(SLICE_VALUES)
            # The index will need it, and text keeps its hash.
            hash(field)
    return Checked(fields, weight)


def has_many_values(value: Value) -> bool:
    """True if encoding, checking or freeing a plain list takes milliseconds.

    Megabytes of text or bytes count as many values. It looks at no more than the most that are not many.
    """
    count = length = 0
    containers = [value]
    for container in containers:
        count += len(container)
        if count > limits.VALUE_MANY_VALUES:
            return True
        if type(container) is dict:
            container = [*container, *container.values()]
        for item in container:
            if type(item) in _SIZED and item:
                if type(item) is str or type(item) is bytes:
                    length += len(item)
                else:
                    containers.append(item)
    return length > limits.VALUE_MANY_BYTES
