"""Reads a .cpn file: declarations, behaviour nets, constraint nets and their synchronisations."""

from __future__ import annotations

from dataclasses import dataclass, field

from lark import Token

from peerd import limits
from peerd.check import grammar
from peerd.check.coloured import bags
from peerd.check.coloured.bags import Bag
from peerd.check.coloured.expressions import Scope, Tokens, Uses, Variable
from peerd.check.coloured.firing import ColouredModel
from peerd.check.coloured.net import PLAIN, Arc, Colour, Net, Partner, Place, Transition, merge
from peerd.check.grammar import Tree
from peerd.check.model import Options
from peerd.data.source import Source, check_settings, choices

_GRAMMAR = r"""
_statement: parameter | colour | integers | var | variant | behaviour | constraint | place | transition | sync
colour: _colour NAME "=" family ("," family)*
integers: _colour NAME "=" sum ".." sum
_colour: "colour"i | "color"i
family: NAME ["[" sum "]"]
var: "var"i NAME ("," NAME)* ":" NAME
variant: "variant"i NAME ("," NAME)*
behaviour: ("behaviour"i | "behavior"i) NAME
constraint: "constraint"i NAME
place: "place"i NAME [":" NAME] ["=" items]
transition: "transition"i NAME ":" arcs "->" arcs ["when"i test]
sync: "sync"i dotted "with"i dotted ["when"i test]
dotted: NAME "." NAME
arcs: (arc ("," arc)*)?
arc: NAME ["(" items ")"]
items: item ("," item)*
item: [sum "of"i] sum

?test: both | test OR both -> binary
?both: denial | both AND denial -> binary
?denial: comparison | "not"i denial -> negation
?comparison: sum | sum _relation sum -> binary | sum "in"i NAME -> member
!_relation: "=" | "==" | "!=" | "<>" | "<" | "<=" | ">" | ">="
?sum: product | sum _sign product -> binary
!_sign: "+" | "-"
?product: atom | product TIMES atom -> binary
?atom: NUMBER -> number | NAME -> name | (TRUE | FALSE) -> truth | "#(" NAME ")" -> size
     | "-" atom -> minus | "(" test ")"
OR: "or"i
AND: "and"i
TRUE: "true"i
FALSE: "false"i
TIMES: "*"
// A line that starts with `->` or `when` goes on from the one above.
CONTINUATION.2: /\n[^\S\n]*(?=->|(?i:when)\b)/
%ignore CONTINUATION
"""


@dataclass
class _Step:
    """A transition as it is written."""

    at: Token
    transition: Transition
    # The variables that it, and its synchronisations, need bound.
    needs: list[Token]
    partners: list[tuple[Partner, list[Token]]] = field(default_factory=list)
    synchronised: bool = False


@dataclass
class _Part:
    name: str
    kind: str
    places: dict[str, int] = field(default_factory=dict)
    steps: dict[str, _Step] = field(default_factory=dict)


def load(source: Source, options: Options) -> ColouredModel:
    reader = _Reader(source, options)
    for statement in grammar.statements(source, _GRAMMAR):
        getattr(reader, f"read_{statement.data}")(statement)
    return ColouredModel(reader.merged(), options.symmetry)


class _Reader:
    def __init__(self, source: Source, options: Options) -> None:
        self._source, self._settings = source, options.settings
        self._net = Net()
        self._scope = Scope(source, self._net)
        self._error = self._scope.error
        self._parameters: list[str] = []
        self._colours = {PLAIN.name: PLAIN}
        self._parts: dict[str, _Part] = {}

    def read_parameter(self, statement: Tree) -> None:
        name = statement.children[0]
        self._scope.define(name, str(name), grammar.parameter_value(statement, self._settings))
        self._parameters.append(str(name))

    def _add_colour(self, name: Token, count: int, lowest: int | None = None) -> Colour:
        if len(self._net.tokens) + count > limits.MODEL_COLOUR_TOKENS:
            raise self._error(
                name, f"all colours together have at most {limits.MODEL_COLOUR_TOKENS:,} tokens"
            )
        colour = Colour(str(name), len(self._net.tokens), count, lowest)
        self._scope.define(name, colour.name, Tokens(colour, colour.tokens, False))
        self._colours[colour.name] = colour
        self._net.colours.append(colour)
        return colour

    def read_colour(self, statement: Tree) -> None:
        name, *nodes = statement.children
        families = [(n.children[0], n.children[1] and self._scope.count(n.children[1])) for n in nodes]
        colour = self._add_colour(name, sum(1 if count is None else count for _, count in families))
        for stem, count in families:
            first = len(self._net.tokens)
            members = ((1 << (1 if count is None else count)) - 1) << first
            self._scope.define(stem, str(stem), Tokens(colour, members, count is None))
            if count is None:
                self._net.tokens.append(str(stem))
                continue
            self._net.families.append(members)
            for index in range(count):
                self._net.tokens.append(f"{stem}{index + 1}")
                self._scope.define_member(stem, self._net.tokens[-1], colour, first + index)

    def read_integers(self, statement: Tree) -> None:
        name, low, high = statement.children
        lowest, highest = self._scope.constant(low), self._scope.constant(high)
        if highest < lowest:
            raise self._error(high, "the range is empty; put the lowest number first")
        self._add_colour(name, highest - lowest + 1, lowest)
        self._net.tokens += map(str, range(lowest, highest + 1))

    def _colour(self, name: Token) -> Colour:
        if name not in self._colours:
            raise self._error(name, f"no colour {name} is defined above{choices(name, self._colours)}")
        return self._colours[name]

    def read_var(self, statement: Tree) -> None:
        *names, colour = statement.children
        for name in names:
            self._scope.define(name, str(name), Variable(self._colour(colour)))

    def read_variant(self, statement: Tree) -> None:
        for name in statement.children:
            self._scope.define(name, str(name), Variable(None))
            self._net.variants.add(str(name))

    def read_behaviour(self, statement: Tree) -> None:
        (name,) = statement.children
        if name in self._parts:
            raise self._error(name, f"there is already a net {name}; choose another name")
        self._parts[str(name)] = _Part(str(name), str(statement.data))

    read_constraint = read_behaviour

    def _current(self, name: Token) -> _Part:
        """The net in which `name` is being defined."""
        if not self._parts:
            raise self._error(name, "this is outside any net; put `behaviour NAME` on a line above")
        part = self._parts[next(reversed(self._parts))]
        if name in part.places or name in part.steps:
            raise self._error(name, f"{part.name} already has {name}; choose another name")
        return part

    def read_place(self, statement: Tree) -> None:
        name, colour_name, items = statement.children
        part, number = self._current(name), len(self._net.places)
        colour = PLAIN if colour_name is None else self._colour(colour_name)
        initial: Bag = ()
        for item in items.children if items else ():
            arc = self._scope.arc(item, number, colour, Uses(), output=False)
            if not isinstance(arc.tokens, tuple):
                raise self._error(item, "a place starts with tokens, not with a variable")
            initial = bags.add(initial, arc.tokens, arc.weight)
        part.places[str(name)] = number
        self._net.places.append(Place(f"{part.name}.{name}", colour, initial))

    def _arcs(self, part: _Part, arcs: Tree, uses: Uses, *, output: bool) -> tuple[Arc, ...]:
        found = []
        for name, items in (arc.children for arc in arcs.children):
            if name not in part.places:
                raise self._error(name, f"{part.name} has no place {name} above{choices(name, part.places)}")
            number = part.places[name]
            colour = self._net.places[number].colour
            if items is not None:
                found += [self._scope.arc(i, number, colour, uses, output=output) for i in items.children]
            elif colour == PLAIN:
                found.append(Arc(number, 1, ((1, PLAIN.tokens),)))
            else:
                raise self._error(name, f"{name} holds {colour.name}; say which tokens, like {name}(x)")
        return tuple(arc for arc in found if arc.weight)

    def read_transition(self, statement: Tree) -> None:
        name, inputs, outputs, test = statement.children
        part, uses = self._current(name), Uses()
        takes = self._arcs(part, inputs, Uses(), output=False)
        puts = self._arcs(part, outputs, uses, output=True)
        guards = self._scope.guard(test, uses)
        transition = Transition(f"{part.name}.{name}", takes, puts, guards, tuple(uses.tested))
        part.steps[str(name)] = _Step(name, transition, uses.all)

    def _step(self, dotted: Tree) -> tuple[_Part, _Step]:
        net, name = dotted.children
        if net not in self._parts:
            raise self._error(net, f"no net {net} is defined above{choices(net, self._parts)}")
        part = self._parts[net]
        if name not in part.steps:
            raise self._error(name, f"{net} has no transition {name}{choices(name, part.steps)}")
        return part, part.steps[name]

    def read_sync(self, statement: Tree) -> None:
        *sides, test = statement.children
        (first, step), (second, other) = sorted(map(self._step, sides), key=lambda side: side[0].kind)
        if first.kind == second.kind:
            raise self._error(statement, f"both are {first.kind} nets; join a behaviour net to a constraint")
        if any(partner.transition is other.transition for partner, _ in step.partners):
            raise self._error(statement, "these two are already synchronised; give one guard for both lines")
        uses = Uses()
        partner = Partner(second.name, other.transition, self._scope.guard(test, uses))
        step.partners.append((partner, other.needs + uses.all))
        other.synchronised = True

    def merged(self) -> Net:
        steps = [step for part in self._parts.values() for step in part.steps.values()]
        if not steps:
            raise self._source.error(1, 1, "there is no transition; add a behaviour net with at least one")
        check_settings(self._source, self._settings, self._parameters)
        for step in steps:
            if step.synchronised:
                continue
            needs = {partner.transition.name: names for partner, names in step.partners}
            for transition, chosen in merge(step.transition, [partner for partner, _ in step.partners]):
                self._check(step.at, transition, step.needs + [n for name in chosen for n in needs[name]])
                self._net.transitions.append(transition)
        return self._net

    def _check(self, at: Token, transition: Transition, needs: list[Token]) -> None:
        sources = transition.sources()
        if len(self._net.transitions) >= limits.MODEL_MERGED_TRANSITIONS:
            raise self._error(
                at, f"the merged net has more than {limits.MODEL_MERGED_TRANSITIONS:,} transitions"
            )
        if len(sources) > limits.MODEL_TRANSITION_VARIABLES:
            raise self._error(
                at, f"this has over {limits.MODEL_TRANSITION_VARIABLES} variables; use a variant"
            )
        for name in needs:
            if name not in sources:
                raise self._error(name, f"no input of {transition.name} binds {name}; take it from a place")
        colours: dict[str, Colour] = {}
        for arc in (*transition.takes, *transition.puts):
            colour = self._net.places[arc.place].colour
            if isinstance(arc.tokens, str) and colours.setdefault(arc.tokens, colour) != colour:
                raise self._error(at, f"{arc.tokens} is used with places of two colours; use two variants")
