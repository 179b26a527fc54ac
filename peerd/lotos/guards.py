"""A step's fields and predicates as a pattern and a guard, which the daemon can test.

Whatever does not depend on a hole is worked out here, Python functions included, and goes as a literal.
Inputs are renamed and literals are escaped, so no user's text is ever read as code.
"""

from __future__ import annotations

from peerd.data.values import Value, write_value
from peerd.lotos.expressions import Env, Undefined, World, evaluate
from peerd.lotos.operators import BUILTINS, PROCESS
from peerd.lotos.syntax import Expression, Node

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.lotos.steps import Step

# A term with no value, which makes a guard false if it is reached.
_UNDEFINED = "[][0]"
_CARRIERS = {"nat": "int", "process": "map"}


def check_predicate(node: Node) -> None:
    """Refuses a predicate that the daemon could not test on the node's inputs."""
    inputs = {name for _, name in node.inputs}
    for expression in node.test.walk() if node.test else ():
        if expression.kind in ("host", "builtin") and inputs.intersection(expression.needs):
            _check(expression, {})


def _check(expression: Expression, env: Env) -> None:
    name = expression.subject
    if expression.kind == "host":
        cause = f"{name} is Python"
    elif name == "text" or (name == "-" and any(_is_list(part, env) for part in expression.arguments)):
        cause = "it has no `text`" if name == "text" else "it has no `-` for lists"
    else:
        return
    raise expression.place.error(
        f"the daemon tests this predicate on values from elsewhere, and {cause}; "
        "take the value first and then test it, as in g?x; ([f(x)] -> ... [] [not f(x)] -> ...)"
    )


def _is_list(expression: Expression, env: Env) -> bool:
    if expression.kind == "variable":
        return type(env.get(expression.subject)) is list
    return type(expression.subject) is list or (expression.kind, expression.subject) == ("builtin", "list")


def pattern_of(step: Step, world: World) -> tuple[list[Value], str | None]:
    """The fields in wire form, and the guard if one is needed. The hole at position 2 is named v2."""
    fields: list[Value] = []
    terms: list[str] = []
    holes: dict[int, str] = {}
    for at, field in enumerate(step.fields):
        # Only a hole is a tuple.
        if isinstance(field, tuple):
            holes[at] = name = f"v{at}"
            types = field[0]
            fields.append({"$any": _common_type(types, terms), "$as": name})
            terms += [f"{name} >= 0"] * ("nat" in types) + [f"{PROCESS!r} in {name}"] * ("process" in types)
        else:
            fields.append(write_value(field))
    for offer in step.offers:
        if offer.node.test is not None:
            inputs = offer.node.inputs
            known = offer.env | {name: step.fields[at] for at, name in inputs if at not in holes}
            names = {name: holes[at] for at, name in inputs if at in holes}
            terms.append(_term(offer.node.test, names, known, world))
    if not terms:
        for at in holes:
            del fields[at]["$as"]
    return fields, " and ".join(terms) or None


def _common_type(types: tuple[str, ...], terms: list[str]) -> str | bool:
    kinds = {_CARRIERS.get(kind, kind) for kind in types} - {"any"}
    if "int" in kinds:
        kinds.discard("float")
    if len(kinds) > 1:
        terms.append("False")
    return min(kinds, default=True)


def _term(expression: Expression, holes: dict[str, str], env: Env, world: World) -> str:
    if not holes.keys() & expression.needs:
        try:
            return f"({evaluate(expression, env, world)!a})"
        except Undefined:
            return _UNDEFINED
    name = expression.subject
    if expression.kind == "variable":
        return holes[name]
    _check(expression, {key: value for key, value in env.items() if key not in holes})
    terms = [_term(argument, holes, env, world) for argument in expression.arguments]
    if name in ("and", "or"):
        return "(" + f" {name} ".join(terms) + ")"
    if name == "if":
        return "({1} if {0} else {2})".format(*terms)
    if name == "map":
        return (
            "{" + ", ".join(f"{key}: {item}" for key, item in zip(terms[::2], terms[1::2], strict=True)) + "}"
        )
    return str(BUILTINS[name].guard).format(*terms, all=", ".join(terms))
