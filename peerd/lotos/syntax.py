"""The syntax tree, with every name resolved. Nodes compare by identity.

Variables and gates share one environment, in which a gate's key is its name after a `[`. Each node lists the
keys that it `needs`, so that a waiting behaviour holds nothing else.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from peerd.data.source import Source
from peerd.data.values import Value
from peerd.errors import PeerdError, from_code

Keys = tuple[str, ...]
GATE = "["


class Place(NamedTuple):
    source: Source
    line: int
    column: int

    def error(self, message: str, code: str = "bad_request") -> PeerdError:
        found = self.source.error(self.line, self.column, message)
        error = from_code(code, found.message, **found.details)
        error.__notes__ = found.__notes__
        return error


def keys(*groups: Iterable[str], without: Iterable[str] = ()) -> Keys:
    return tuple(sorted({key for group in groups for key in group}.difference(without)))


@dataclass(eq=False, slots=True)
class Expression:
    """`kind` is literal, variable, builtin (operators too), host (from --functions) or process."""

    place: Place
    kind: str
    # The value, the name or the definition.
    subject: Value
    arguments: tuple[Expression, ...] = ()
    needs: Keys = ()

    def walk(self) -> Iterator[Expression]:
        found = [self]
        for expression in found:
            found += expression.arguments
        return iter(found)


class Variable(NamedTuple):
    """A parameter, or an input `?name:type`. The name `_` keeps nothing."""

    name: str
    type: str = "any"


@dataclass(eq=False, slots=True)
class Node:
    """A behaviour, as written.

    | kind                   | uses                                                                  |
    | stop                   |                                                                       |
    | choice, disable        | parts                                                                 |
    | parallel, hide         | parts, gates                                                          |
    | enable                 | parts, variables (accepted)                                           |
    | guard                  | parts, test                                                           |
    | let                    | parts, variables, fields (their values)                               |
    | call                   | definition or target (a process value), gates, fields                 |
    | exit                   | fields                                                                |
    | advertise, participate | parts, gates, fresh, variables (the sid), fields, test                |
    | any other action       | parts, gates, fields, test, target (`at`), lifetime, definition (move) |
    """

    place: Place
    kind: str
    parts: tuple[Node, ...] = ()
    gates: Keys = ()
    fresh: Keys = ()
    variables: tuple[Variable, ...] = ()
    fields: tuple[Expression | Variable, ...] = ()
    test: Expression | None = None
    target: Expression | None = None
    lifetime: Expression | None = None
    definition: Definition | None = None
    needs: Keys = field(init=False)
    # What is still needed once the outputs and gates of an action are known.
    keeps: Keys = field(init=False)
    inputs: tuple[tuple[int, str], ...] = field(init=False)

    def __post_init__(self) -> None:
        self.inputs = tuple(
            (at, item.name) for at, item in enumerate(self.fields) if isinstance(item, Variable)
        )
        inputs = [name for _, name in self.inputs]
        bound = [variable.name for variable in self.variables] + inputs * (self.kind != "find")
        first, later = (self.parts[:1], self.parts[1:]) if self.kind == "enable" else ((), self.parts)
        self.keeps = keys(
            keys(*(part.needs for part in later), without=bound),
            keys(self.test.needs if self.test else (), without=inputs),
        )
        now = [part.needs for part in first] + [e.needs for e in self.expressions() if e is not self.test]
        self.needs = keys(self.keeps, self.gates, *now, without=self.fresh)

    def expressions(self) -> list[Expression]:
        found = (*self.fields, self.test, self.target, self.lifetime)
        return [item for item in found if isinstance(item, Expression)]

    def walk(self) -> Iterator[Node]:
        found = [self]
        for node in found:
            found += node.parts
        return iter(found)


@dataclass(eq=False)
class Definition:
    """A process or an agent."""

    place: Place
    name: str
    # Its name in code that travels, where all definitions stand side by side.
    alias: str
    gates: Keys
    parameters: tuple[Variable, ...]
    is_agent: bool = False
    body: Node = field(init=False)
    # It and all that it needs as text, once that has been asked for.
    text: str | None = None

    def reachable(self) -> list[Definition]:
        """Itself first, and then every definition that it calls or names."""
        found = [self]
        seen = {self}
        for definition in found:
            for node in definition.body.walk():
                named = [e.subject for top in node.expressions() for e in top.walk() if e.kind == "process"]
                for other in (node.definition if node.kind == "call" else None, *named):
                    if other is not None and other not in seen:
                        seen.add(other)
                        found.append(other)
        return found

    def nodes(self) -> Iterator[Node]:
        """All the behaviour that it can come to, apart from processes that it receives."""
        return (node for definition in self.reachable() for node in definition.body.walk())
