"""Turns the expressions of a .cpn file into guards and arcs, and checks their names and colours."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from lark import Token

from peerd.check.coloured import guards
from peerd.check.coloured.bags import Bag
from peerd.check.coloured.guards import Ranges, Term
from peerd.check.coloured.net import PLAIN, Arc, Colour, Guard, Net
from peerd.check.grammar import Tree, error_at
from peerd.data.source import Source, choices
from peerd.errors import BadRequest

_SPELLINGS = {"==": "=", "<>": "!="}
_NUMBER, _CONDITION = "a number", "a condition"


class Tokens(NamedTuple):
    """A token, a family or a whole colour."""

    colour: Colour
    members: int
    single: bool


class _Member(NamedTuple):
    """One token of a family. As sets, a large family's tokens would take the square of its size."""

    colour: Colour
    number: int


class Variable(NamedTuple):
    # None for a variant, which takes the colour of its places.
    colour: Colour | None


@dataclass
class Uses:
    """The variables that some expressions have named: for their value, and in any way."""

    tested: list[str] = field(default_factory=list)
    all: list[Token] = field(default_factory=list)


class Scope:
    def __init__(self, source: Source, net: Net) -> None:
        self._source, self._net = source, net
        self.names: dict[str, int | Tokens | _Member | Variable] = {PLAIN.name: _Member(PLAIN, 0)}

    def error(self, node: Tree | Token, message: str) -> BadRequest:
        return error_at(self._source, node, message)

    def define(self, at: Token, name: str, meaning: int | Tokens | _Member | Variable) -> None:
        if name in self.names:
            raise self.error(at, f"{name} is already defined; choose another name")
        self.names[name] = meaning

    def define_member(self, at: Token, name: str, colour: Colour, number: int) -> None:
        self.define(at, name, _Member(colour, number))

    def _look_up(self, name: Token) -> int | Tokens | Variable:
        if name not in self.names:
            hint = choices(name, self.names) if len(self.names) < 1000 else ""
            advice = hint if hint.endswith("?") else "; declare it with var, variant, parameter or colour"
            raise self.error(name, f"{name} is not defined above{advice}")
        meaning = self.names[name]
        return Tokens(meaning.colour, 1 << meaning.number, True) if isinstance(meaning, _Member) else meaning

    def _meaning(self, node: Tree) -> int | Tokens | Variable | None:
        return self._look_up(node.children[0]) if node.data == "name" else None

    def constant(self, node: Tree) -> int:
        uses = Uses()
        term = self._typed(node, _NUMBER, uses)
        if uses.all:
            raise self.error(
                uses.all[0], "this must be known before the net runs; use numbers and parameters"
            )
        return term({})[0]

    def count(self, node: Tree) -> int:
        value = self.constant(node)
        if not 0 <= value < 10**18:
            raise self.error(node, f"a count cannot be {'negative' if value < 0 else 'this large'}")
        return value

    def guard(self, node: Tree | None, uses: Uses) -> tuple[Guard, ...]:
        if node is None:
            return ()
        own = Uses(all=uses.all)
        return (Guard(self._typed(node, _CONDITION, own), tuple(own.tested)),)

    def arc(self, item: Tree, place: int, colour: Colour, uses: Uses, *, output: bool) -> Arc:
        """`3 of x`, `x`, a token or a set of them, an integer, or for plain tokens just how many."""
        times, node = item.children
        weight = 1 if times is None else self.count(times)
        meaning = self._meaning(node)
        if isinstance(meaning, Variable | Tokens):
            if meaning.colour not in (None, colour):
                raise self.error(node, f"the place holds {colour.name}, and {node.children[0]} is not of it")
            if isinstance(meaning, Variable):
                uses.all.append(node.children[0])
                return Arc(place, weight, str(node.children[0]))
            self._net.mentioned.add(meaning.members)
            return Arc(place, weight, ((1, meaning.members),) if meaning.members else ())
        if colour == PLAIN:
            return Arc(place, weight * self.count(node), ((1, PLAIN.tokens),))
        if colour.lowest is None:
            raise self.error(node, f"the place holds {colour.name}; name a token, a set or a variable of it")
        if not output:
            return Arc(place, weight, self._integer(node, colour, self.constant(node)))
        term = self._typed(node, _NUMBER, uses)

        def computed(ranges: Ranges) -> Bag:
            return self._integer(node, colour, term(ranges)[0])

        return Arc(place, weight, computed)

    def _integer(self, node: Tree, colour: Colour, value: int) -> Bag:
        lowest = colour.lowest or 0
        if not lowest <= value < lowest + colour.size:
            raise self.error(
                node,
                f"this comes to {value}, and {colour.name} is {lowest}..{lowest + colour.size - 1}; "
                "widen the colour or add a guard",
            )
        return ((1, 1 << colour.first + value - lowest),)

    def _typed(self, node: Tree, wanted: str, uses: Uses) -> Term:
        kind, term = self._term(node, uses)
        if kind != wanted:
            raise self.error(node, f"expected {wanted}, not {kind}")
        return term

    def _term(self, node: Tree, uses: Uses) -> tuple[str, Term]:
        """What kind of thing an expression is, in the words of an error message, and its term."""
        if node.data == "binary":
            return self._binary(node, uses)
        if node.data == "member":
            return _CONDITION, self._member(node, uses)
        first = node.children[0]
        if node.data == "name":
            return self._name(first, uses)
        if node.data == "size":
            if self._look_up(first) != Variable(None):
                raise self.error(first, f"#( ) counts the tokens of a variant, and {first} is not one")
            uses.all.append(first)
            name = str(first)
            return _NUMBER, lambda ranges: ranges[name]
        if node.data == "negation":
            inner = self._typed(first, _CONDITION, uses)
            return _CONDITION, lambda ranges: guards.negation(inner(ranges))
        if node.data == "minus":
            inner = self._typed(first, _NUMBER, uses)
            return _NUMBER, lambda ranges: guards.OPERATORS["-"]((0, 0), inner(ranges))
        if node.data == "truth":
            return _CONDITION, _fixed(first.lower() == "true")
        return _NUMBER, _fixed(int(first))

    def _name(self, token: Token, uses: Uses) -> tuple[str, Term]:
        meaning, name = self._look_up(token), str(token)
        if isinstance(meaning, int):
            return _NUMBER, _fixed(meaning)
        if isinstance(meaning, Tokens):
            if not meaning.single:
                raise self.error(token, f"{name} is a set of tokens; write a test like: x in {name}")
            self._net.mentioned.add(meaning.members)
            return _a_token(meaning.colour), _fixed(meaning.members.bit_length() - 1)
        if meaning.colour is None:
            raise self.error(token, f"{name} is a variant; write #({name}) for how many tokens it has")
        uses.tested.append(name)
        uses.all.append(token)
        if meaning.colour.lowest is None:
            return _a_token(meaning.colour), lambda ranges: ranges[name]
        shift = meaning.colour.lowest - meaning.colour.first
        return _NUMBER, lambda ranges: (ranges[name][0] + shift, ranges[name][1] + shift)

    def _binary(self, node: Tree, uses: Uses) -> tuple[str, Term]:
        one, word, other = node.children
        symbol = _SPELLINGS.get(word, word.lower())
        if symbol in ("=", "!="):
            operands, left = self._term(one, uses)
        else:
            operands = _CONDITION if symbol in ("and", "or") else _NUMBER
            left = self._typed(one, operands, uses)
        right, operate = self._typed(other, operands, uses), guards.OPERATORS[symbol]
        kind = _NUMBER if symbol in ("+", "-", "*") else _CONDITION
        return kind, lambda ranges: operate(left(ranges), right(ranges))

    def _member(self, node: Tree, uses: Uses) -> Term:
        element, name = node.children
        meaning = self._look_up(name)
        if not isinstance(meaning, Tokens) or meaning.colour.lowest is not None:
            raise self.error(name, f"`in` needs a set of named tokens, and {name} is not one")
        self._net.mentioned.add(meaning.members)
        term = self._typed(element, _a_token(meaning.colour), uses)
        return lambda ranges: guards.membership(term(ranges), meaning.members)


def _a_token(colour: Colour) -> str:
    return f"a token of {colour.name}"


def _fixed(value: int) -> Term:
    return lambda ranges: (value, value)
