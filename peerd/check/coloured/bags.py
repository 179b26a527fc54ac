"""Multisets of tokens. Tokens are numbered, and a set of them is the bits of an integer.

A thousand tokens that move together then cost one operation, not a thousand.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

# Pairs of a multiplicity and the set of tokens that have it, sorted, so that equal bags compare equal.
Bag = tuple[tuple[int, int], ...]


def size(bag: Bag) -> int:
    return sum(times * tokens.bit_count() for times, tokens in bag)


def support(bag: Bag) -> int:
    return sum(tokens for _, tokens in bag)


def multiplicity(bag: Bag, tokens: int) -> int:
    """Of a set whose tokens all have the same."""
    return next((times for times, held in bag if held & tokens), 0)


def add(bag: Bag, other: Bag, weight: int = 1) -> Bag:
    """`bag + weight * other`. Multiplicities below zero are kept, for `take` to see."""
    for more, tokens in other:
        groups: dict[int, int] = {}
        for times, held in (*bag, (0, tokens & ~support(bag))):
            for total, part in ((times, held & ~tokens), (times + weight * more, held & tokens)):
                if total and part:
                    groups[total] = groups.get(total, 0) | part
        bag = tuple(sorted(groups.items()))
    return bag


def take(bag: Bag, other: Bag, weight: int = 1) -> Bag | None:
    """None if `bag` does not hold that much."""
    rest = add(bag, other, -weight)
    return None if rest and rest[0][0] < 0 else rest


def singles(tokens: int) -> Iterator[int]:
    while tokens:
        yield tokens & -tokens
        tokens &= tokens - 1


def runs(tokens: int) -> Iterator[tuple[int, int]]:
    """The first and the last number of each unbroken run."""
    while tokens:
        first = tokens & -tokens
        carried = tokens + first
        yield first.bit_length() - 1, (carried & -carried).bit_length() - 2
        tokens &= carried


def lowest(tokens: int, count: int) -> int:
    """The `count` tokens with the lowest numbers."""
    chosen = 0
    for first, last in runs(tokens):
        if count == 0:
            break
        length = min(count, last - first + 1)
        chosen |= ((1 << length) - 1) << first
        count -= length
    return chosen


def split(cells: Iterable[int], sets: Iterable[int]) -> list[int]:
    """Cuts the cells until each lies wholly inside or outside each set."""
    parts = list(cells)
    for tokens in sets:
        parts = [part for cell in parts for part in (cell & tokens, cell & ~tokens) if part]
    return parts


def choices(cells: list[tuple[int, int]], wanted: int) -> Iterator[Bag]:
    """The bags of size `wanted`, one for all that differ only by a permutation within the cells.

    A cell is how often each of its tokens may be used, and its tokens. No permutation is ever made:
    what is chosen is how many tokens of a cell are used once, twice and so on.
    """
    beyond = [0] * (len(cells) + 1)
    for index in reversed(range(len(cells))):
        beyond[index] = beyond[index + 1] + size((cells[index],))
    # The next cell, the multiplicity to settle and the unused tokens of this one, what is missing, the bag.
    waiting: list[tuple[int, int, int, int, Bag]] = [(0, 0, 0, wanted, ())]
    while waiting:
        following, times, tokens, missing, bag = waiting.pop()
        times, count = min(times, missing), tokens.bit_count()
        if missing == 0:
            yield bag
        elif times and count:
            fewest = max(0, missing - beyond[following] - (times - 1) * count)
            for used in range(fewest, min(count, missing // times) + 1):
                chosen = lowest(tokens, used)
                more = add(bag, ((times, chosen),)) if used else bag
                waiting.append((following, times - 1, tokens & ~chosen, missing - times * used, more))
        elif missing <= beyond[following]:
            waiting.append((following + 1, *cells[following], missing, bag))
