"""One coloured net, and how behaviour nets and constraint nets are merged into it."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from peerd.check.coloured import bags
from peerd.check.coloured.bags import Bag
from peerd.check.coloured.guards import Ranges, Term

# A bag for each place.
Marking = tuple[Bag, ...]


class Colour(NamedTuple):
    name: str
    # Its tokens have the numbers from `first` on.
    first: int
    size: int
    # For a range of integers, the value of the first token.
    lowest: int | None = None

    @property
    def tokens(self) -> int:
        return ((1 << self.size) - 1) << self.first


# The colour of a token that has no value.
PLAIN = Colour("e", 0, 1)


class Place(NamedTuple):
    name: str
    colour: Colour
    initial: Bag


class Arc(NamedTuple):
    place: int
    weight: int
    # A variable's name, constant tokens, or for an output a function of the integer variables.
    tokens: str | Bag | Callable[[Ranges], Bag]


class Guard(NamedTuple):
    term: Term
    # The variables that it uses, other than through #( ).
    tested: tuple[str, ...]


@dataclass(frozen=True)
class Transition:
    name: str
    takes: tuple[Arc, ...] = ()
    puts: tuple[Arc, ...] = ()
    guards: tuple[Guard, ...] = ()
    # The variables that its outputs compute with.
    computed: tuple[str, ...] = ()

    def sources(self) -> dict[str, list[Arc]]:
        """Each variable, with the input arcs that bind it."""
        sources: dict[str, list[Arc]] = {}
        for arc in self.takes:
            if isinstance(arc.tokens, str):
                sources.setdefault(arc.tokens, []).append(arc)
        return sources


@dataclass
class Net:
    # Each token's name, by its number.
    tokens: list[str] = field(default_factory=lambda: [PLAIN.name])
    colours: list[Colour] = field(default_factory=lambda: [PLAIN])
    # The tokens that were declared together, like listener[5].
    families: list[int] = field(default_factory=list)
    places: list[Place] = field(default_factory=list)
    transitions: list[Transition] = field(default_factory=list)
    variants: set[str] = field(default_factory=set)
    # Every set of tokens that a marking, an arc or a guard names.
    mentioned: set[int] = field(default_factory=set)

    def show(self, bag: Bag) -> str:
        """As a file would have it, with a long run of one family cut short."""
        items = []
        for times, tokens in bag:
            if tokens == PLAIN.tokens:
                return str(times)
            prefix = f"{times} of " if times > 1 else ""
            for part in sorted(bags.split([tokens], self.families)):
                in_family = any(part & family for family in self.families)
                for first, last in bags.runs(part):
                    if in_family and last - first > 2:
                        items.append(f"{prefix}{self.tokens[first]}..{self.tokens[last]}")
                    else:
                        items += [prefix + name for name in self.tokens[first : last + 1]]
        return ", ".join(items)


class Partner(NamedTuple):
    """The constraint net's side of a synchronisation."""

    net: str
    transition: Transition
    guards: tuple[Guard, ...]


def merge(transition: Transition, partners: list[Partner]) -> Iterator[tuple[Transition, list[str]]]:
    """A behaviour net's transition, joined with one of its partners in each constraint net that has any.

    With each comes the names of the partners that went into it.
    """
    by_net: dict[str, list[Partner]] = {}
    for partner in partners:
        by_net.setdefault(partner.net, []).append(partner)
    for chosen in itertools.product(*by_net.values()):
        members = [transition, *(partner.transition for partner in chosen)]
        # A partner is named only where there was a choice.
        names = [transition.name, *(p.transition.name for p in chosen if len(by_net[p.net]) > 1)]
        merged = Transition(
            " with ".join(names),
            tuple(arc for member in members for arc in member.takes),
            tuple(arc for member in members for arc in member.puts),
            tuple(itertools.chain(*(m.guards for m in members), *(p.guards for p in chosen))),
            tuple(name for member in members for name in member.computed),
        )
        yield merged, [member.name for member in members[1:]]
