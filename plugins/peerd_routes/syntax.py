"""The text of a routes file as statements and expressions."""

from __future__ import annotations

import functools
import re
import unicodedata
from typing import Any, NamedTuple

import lark

from peerd_routes.model import ELSEWHERE, Deed, Kind, Mistake, Where
from peerd_routes.times import ANY_TIME, ZERO, Span, read_span

# Names of places, agents and objects go into messages and the names of rendezvous agents.
ROUTES_NAME_CHARS = 200

_LETTER = r"[^\s\x00-\x2f\x3a-\x40\x5b-\x5e\x60\x7b-\x7f¬→↔“”„–—]"


def _keyword(word: str) -> str:
    """A keyword counts only first on its line and before a name, so a place may be called `edge`."""
    return rf'_{word.upper()}.3: /(?<![^\n])[^\S\n]*{word}(?=[^\S\n]+(?:{_LETTER}|["“„])|[^\S\n]*\([^!?])/i'


_KEYWORDS = ("agent", "route", "place", "edge", "restrict")
# A range is one token, which makes a long plan three times as fast to read.
_GRAMMAR = rf"""
start: (agent | route | place | edge | restrict)*
agent: _AGENT name "=" choice
route: _ROUTE name "=" choice
place: _PLACE names ["=" names]
edge: _EDGE name ((ARROW | BOTH_WAYS) name)+
restrict: _RESTRICT "(" name ("|" name)* ")" "\\" set

choice: sequence ("+" sequence)*
sequence: [move] item (move item | unmoved)*
unmoved: group _suffix*
item: (group | visit | reference) _suffix*
?group: "(" choice ")"
reference: "$" name
visit: (name | anywhere_but) (RANGE | deeds | due)*
anywhere_but: _NOT set
deeds: _DEEDS deed ("," deed)* ")"
deed: SIGN [name]
due: "@" RANGE
move: ARROW | TIMED_ARROW
_suffix: repeat | without | relabel
repeat: TIMES
without: "\\" set
relabel: "[" name "/" name ("," name "/" name)* "]"
set: name | "{{" name ("," name)* "}}"
names: name ("," name)*
name: NAME | QUOTED

_NOT.2: /not(?=\s|\{{)|¬/
_DEEDS.2: /\((?=\s*[!?])/
SIGN: /![?~]?|\?[!~]?/
RANGE.2: /\[[^\[\]\n\/]*\]/
TIMED_ARROW.2: /[-–—][^\S\n]*\[[^\[\]\n]*\][^\S\n]*(?:[-–—]>|→)/
ARROW: /[-–—]>|→/
BOTH_WAYS: /<[-–—]>|↔/
TIMES: /\^[^\S\n]*(?:[0-9]+|\[[^\[\]\n]*\])/
NAME: /{_LETTER}+(?:[-.']{_LETTER}+)*/
QUOTED: /"[^"\n]*"|[“„][^“”\n]*[“”]/
%ignore /[^\S\n]+/
%ignore /\n/
%ignore /#[^\n]*/
""" + "\n".join(map(_keyword, _KEYWORDS))

_STATEMENT = f"a line that starts with {', '.join(_KEYWORDS[:-1])} or {_KEYWORDS[-1]}"
_SPELLINGS = {
    "NAME": "a name",
    "ARROW": "an arrow",
    "SIGN": "`!` or `?`",
    "RANGE": "a range such as [1,2]",
    "_AGENT": _STATEMENT,
}
_HINTS = {
    "-": "an arrow is `->` or `-[1,2]->`",
    '"': "its closing quote is missing",
    "^": "a repetition is `^3` or `^[1,3]`",
}
_KINDS: dict[str, Kind] = {"": "sync", "~": "async", "!": "loan", "?": "loan"}
# Joiners, and the marks that stand inside words in Catalan, Japanese, Tibetan and Hebrew.
_INSIDE_WORDS = "_-.'’\u200c\u200d·・་׳״־"


class Name(NamedTuple):
    text: str
    where: Where


class Move(NamedTuple):
    time: Span
    where: Where


class Visit(NamedTuple):
    # With `anywhere_but` these are the places to avoid; otherwise there is one.
    places: list[Name]
    anywhere_but: bool
    wait: Span
    due: Span | None
    deeds: tuple[Deed, ...]


class Reference(NamedTuple):
    name: Name


class Sequence(NamedTuple):
    items: list[tuple[Move | None, Expression]]


class Choice(NamedTuple):
    branches: list[Expression]


class Repeat(NamedTuple):
    body: Expression
    least: int
    most: int


class Without(NamedTuple):
    body: Expression
    places: list[Name]


class Relabel(NamedTuple):
    body: Expression
    # Each new name with the old.
    pairs: list[tuple[Name, Name]]


Expression = Visit | Reference | Sequence | Choice | Repeat | Without | Relabel


class Definition(NamedTuple):
    name: Name
    body: Expression
    is_agent: bool


class Places(NamedTuple):
    names: list[Name]
    inside: list[Name]


class Edges(NamedTuple):
    pairs: list[tuple[Name, Name]]


class Restrict(NamedTuple):
    agents: list[Name]
    places: list[Name]


Statement = Definition | Places | Edges | Restrict


def normal(name: str) -> str:
    """One spelling for a name, whether its accents and syllables were typed composed or not."""
    return unicodedata.normalize("NFC", name)


def _where(token: lark.Token) -> Where:
    return Where(token.line or 1, token.column or 1)


def _span(token: lark.Token) -> Span:
    try:
        return read_span(token[token.index("[") + 1 : token.index("]")])
    except ValueError as error:
        raise Mistake(_where(token), str(error)) from None


def _check_name(name: Name, quoted: bool) -> None:
    if not 0 < len(name.text) <= ROUTES_NAME_CHARS or name.text == ELSEWHERE:
        raise Mistake(name.where, f"a name has 1 to {ROUTES_NAME_CHARS} characters, and is not `*`")
    for char in "" if name.text.isalnum() else name.text:
        category = unicodedata.category(char)
        if char in _INSIDE_WORDS or category[0] in "LMN" or category in ("So", "Sk"):
            continue
        if category in ("Cc", "Cf", "Cs", "Zl", "Zp") or char in "\ufffe\uffff":
            raise Mistake(name.where, f"this name holds the invisible character U+{ord(char):04X}; remove it")
        if not quoted:
            raise Mistake(name.where, f'a name that holds {char!r} (U+{ord(char):04X}) needs "quotes"')


@lark.v_args(inline=True)
class _Builder(lark.Transformer[lark.Token, Any]):
    """Each method gets the parts of the rule of its name. A suffix is a function of what it follows."""

    def name(self, token: lark.Token) -> Name:
        quoted = token.type == "QUOTED"
        name = Name(normal(token[1:-1] if quoted else token.value), _where(token))
        _check_name(name, quoted)
        return name

    def names(self, *names: Any) -> list[Any]:
        return list(names)

    start = set = names

    def agent(self, name: Name, body: Expression) -> Definition:
        return Definition(name, body, True)

    def route(self, name: Name, body: Expression) -> Definition:
        return Definition(name, body, False)

    def place(self, names: list[Name], inside: list[Name] | None) -> Places:
        if inside and len(names) > 1:
            raise Mistake(names[1].where, "only one place can enclose those after `=`")
        return Places(names, inside or [])

    def edge(self, *parts: Any) -> Edges:
        pairs = []
        for source, arrow, target in zip(parts[::2], parts[1::2], parts[2::2], strict=False):
            pairs += [(source, target), (target, source)] if arrow.type == "BOTH_WAYS" else [(source, target)]
        return Edges(pairs)

    def restrict(self, *parts: Any) -> Restrict:
        return Restrict(list(parts[:-1]), parts[-1])

    def choice(self, *branches: Expression) -> Expression:
        return Choice(list(branches)) if len(branches) > 1 else branches[0]

    def sequence(self, *parts: Any) -> Sequence:
        items, move = [], None
        for part in parts:
            if part is None or isinstance(part, Move):
                move = part
            else:
                items.append((move, part))
                move = None
        return Sequence(items)

    def item(self, body: Expression, *suffixes: Any) -> Expression:
        for suffix in suffixes:
            body = suffix(body)
        return body

    unmoved = item

    def reference(self, name: Name) -> Reference:
        return Reference(name)

    def visit(self, place: Name | list[Name], *details: Any) -> Visit:
        places = place if isinstance(place, list) else [place]
        parts = [("wait", _span(part)) if isinstance(part, lark.Token) else part for part in details]
        given = dict(parts)
        if len(given) < len(parts):
            raise Mistake(places[0].where, "a stop has at most one wait, one `@` and one list of hand-overs")
        wait, due, deeds = given.get("wait", ZERO), given.get("due"), given.get("deeds", ())
        return Visit(places, isinstance(place, list), wait, due, deeds)

    def anywhere_but(self, places: list[Name]) -> list[Name]:
        return places

    def deeds(self, *deeds: Deed) -> tuple[str, tuple[Deed, ...]]:
        return "deeds", deeds

    def deed(self, sign: lark.Token, name: Name | None) -> Deed:
        return Deed(sign[0] == "!", _KINDS[sign[1:]], name.text if name else None)

    def due(self, token: lark.Token) -> tuple[str, Span]:
        return "due", _span(token)

    def move(self, token: lark.Token) -> Move:
        return Move(ANY_TIME if token.type == "ARROW" else _span(token), _where(token))

    def repeat(self, token: lark.Token) -> Any:
        found = re.fullmatch(r"\^\s*\[?\s*([0-9]{1,9})\s*(?:,\s*([0-9]{1,9})\s*)?\]?", token)
        if found is None or not int(found[1]) <= int(found[2] or found[1]) > 0:
            raise Mistake(_where(token), f"{_HINTS['^']}: whole numbers, the larger last and above 0")
        return lambda body: Repeat(body, int(found[1]), int(found[2] or found[1]))

    def without(self, places: list[Name]) -> Any:
        return lambda body: Without(body, places)

    def relabel(self, *names: Name) -> Any:
        return lambda body: Relabel(body, list(zip(names[::2], names[1::2], strict=True)))


@functools.cache
def _parser() -> lark.Lark:
    return lark.Lark(_GRAMMAR, parser="lalr", lexer="basic", transformer=_Builder())


def statements(text: str) -> list[Statement]:
    """Raises `Mistake`."""
    reading: Any = _parser().parse_interactive(text)
    last = None
    try:
        for token in reading.lexer_thread.lex(reading.parser_state):
            reading.feed_token(token)
            last = token
        found: list[Statement] = reading.feed_eof(last)
    except lark.UnexpectedCharacters as error:
        hint = f": {_HINTS[error.char]}" if error.char in _HINTS else ""
        raise Mistake(Where(error.line, error.column), f"unexpected {error.char!r}{hint}") from None
    except lark.UnexpectedToken as error:
        raise _unexpected(error.token, last, reading.accepts()) from None
    return found


def _unexpected(token: lark.Token, last: lark.Token | None, expected: set[str]) -> Mistake:
    patterns = {terminal.name: terminal.pattern for terminal in _parser().terminals}
    marks = (patterns[name] for name in sorted(expected) if name in patterns)
    spelt = [f"`{mark.value}`" for mark in marks if mark.type == "str"]
    if "PLUS" in expected:
        # A stop can go on in many ways, and these are the likely ones.
        spelt = ["an arrow", "`+`", "`)`" if "RPAR" in expected else _STATEMENT]
    else:
        spelt[:0] = [spelling for terminal, spelling in _SPELLINGS.items() if terminal in expected]
    wanted = " or ".join(spelt)
    if last is not None and (token.type == "$END" or token.type[1:].lower() in _KEYWORDS):
        end = Where(last.end_line or 1, last.end_column or 1)
        return Mistake(end, f"the statement stops short; expected {wanted}")
    spaced = last is not None and last.line == token.line and last.type == token.type == "NAME"
    hint = '; a name with spaces needs "quotes"' if spaced else ""
    return Mistake(_where(token), f"expected {wanted}, not {token.strip()[:40]!r}{hint}")
