"""The text syntax of fields, tuples, patterns, offers and durations, as people type them.

Every reader returns wire values. One word is one field: JSON if it parses as JSON, otherwise text.
"""

from __future__ import annotations

import json
import re

from peerd import limits
from peerd.data import jsontext
from peerd.data.names import read_seconds
from peerd.data.values import REST, TYPES, Refused, Value, brief, check_scalar
from peerd.errors import BadRequest, TooLarge

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

    # Gives the bytes of the file that `@FILE` names. Without one, such a word is text.
    Load = Callable[[str], bytes] | None

_UNIT_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400}
_JSON_STARTS = frozenset('-0123456789"[{tfn')
_CLOSERS = {"(": ")", "[": "]", "{": "}"}

# Compiled on first use: most commands need none of them.
_NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)"
_DURATION_PART = rf"({_NUMBER}) ?(ms|s|m|h|d) ?"
_QUOTED = r""""(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+'"""
_WORD = r"""[^\s,()\[\]{}"']+"""
_KEY = r"""[^\s,:()\[\]{}"']+"""
_OFFER_WORD = r"""[^\s!?\["']+"""


def read_duration(text: str) -> float:
    """Seconds, from a number or from text such as `500ms`, `30s`, `5m`, `2h`, `7d` or `1h30m`."""
    plain = text.strip()
    if re.fullmatch(rf"{_NUMBER}(?:[eE][-+]?[0-9]+)?", plain):
        return read_seconds(float(plain))
    if not re.fullmatch(f"(?:{_DURATION_PART})++", plain):
        raise BadRequest(f"{brief(text)} is not a time; write seconds, or 500ms, 30s, 5m, 2h or 7d")
    parts = re.findall(_DURATION_PART, plain)
    return read_seconds(round(sum(float(number) * _UNIT_SECONDS[unit] for number, unit in parts), 9))


def read_field(word: str, load: Load = None) -> Value:
    """One field of a tuple or pattern."""
    if word[:1] in ("_", "?"):
        return _wildcard(word) or _checked(word, word)
    if load is not None and word.startswith("@") and word != "@":
        return load(word[1:])
    return _decode(word, word) if _is_json(word) else _checked(word, word)


def read_pattern(words: Sequence[str], load: Load = None) -> list[Value]:
    """A field for each word. A single word in round brackets is the whole pattern."""
    if len(words) == 1 and words[0].lstrip().startswith("(") and words[0].rstrip().endswith(")"):
        return read_list(words[0], load)
    return [read_field(word, load) for word in words]


def read_tuple(words: Sequence[str], load: Load = None) -> list[Value]:
    """As `read_pattern`, without wildcards."""
    fields = read_pattern(words, load)
    for position, field in enumerate(fields, 1):
        if type(field) is dict and "$any" in field:
            raise BadRequest(
                f"field {position} is a wildcard, which cannot be stored; to mean text, write it like '\"_\"'"
            )
    return fields


def read_list(text: str, load: Load = None) -> list[Value]:
    """Several fields in one word, in round or square brackets. Any other word is a list of one field."""
    if text.lstrip()[:1] not in ("(", "["):
        return [read_field(text, load)]
    scanner = _Scanner(text, load)
    fields: list[Value] = scanner.value(_WORD)
    scanner.expect_end("nothing more")
    return fields


def read_offer(text: str, load: Load = None) -> dict[str, Value]:
    """An offer such as `g`, `g!1` or `h?x:int!"ok"[x > 0]`, or any offer as a JSON object."""
    if text.lstrip().startswith("{"):
        written: dict[str, Value] = _decode(text, text)
        return written
    scanner = _Scanner(text, load)
    offer: dict[str, Value] = {"gate": scanner.name(_OFFER_WORD, "a gate's name"), "fields": []}
    while scanner.peek() in ("!", "?"):
        offer["fields"].append(scanner.value(_OFFER_WORD) if scanner.skip("!") else scanner.input())
    if text.rstrip().endswith("]") and scanner.skip("["):
        offer["where"] = _checked(text[scanner.at :].rstrip()[:-1].strip(), text)
    else:
        scanner.expect_end("!VALUE, ?NAME or a final [GUARD]")
    return offer


def write_field(wire: Value) -> str:
    """The word that `read_field` reads as `wire`: text as it is where that is plain, otherwise JSON."""
    is_word = type(wire) is str and wire and wire.isprintable() and wire == wire.strip()
    return wire if is_word and wire[0] not in "_?@(" and not _is_json(wire) else jsontext.encode(wire)


def _wildcard(word: str) -> dict[str, Value] | None:
    name, colon, kind = word[1:].partition(":")
    if word[0] == "_" and name:
        return None
    if (name and not name.isidentifier()) or (colon and not kind.isidentifier()):
        return None
    if not colon and name in TYPES:
        return {"$any": name}
    if colon and kind not in TYPES and kind != REST:
        raise BadRequest(f"{brief(word)} names an unknown type; use one of {', '.join(TYPES)}, or {REST}")
    wildcard: dict[str, Value] = {"$any": kind or True}
    if name not in ("", "_"):
        wildcard["$as"] = name
    return wildcard


def _no_constant(name: str) -> None:
    raise ValueError(name)


def _is_json(word: str) -> bool:
    """By the grammar alone, which has no NaN or Infinity and no bound on numbers."""
    if word.lstrip()[:1] not in _JSON_STARTS:
        return False
    try:
        json.loads(word, parse_constant=_no_constant, parse_int=str)
    except ValueError:
        return False
    except RecursionError:
        raise _too_deep() from None
    return True


def _too_deep() -> TooLarge:
    return TooLarge(f"lists and maps are nested more than {limits.VALUE_DEPTH_LEVELS} deep")


def _decode(text: str, typed: str) -> Value:
    try:
        wire = jsontext.decode(text)
    except BadRequest as error:
        raise BadRequest(f"{brief(typed)}: {error.message}") from None
    return _checked(wire, typed)


def _checked(wire: Value, typed: str, depth: int = 0) -> Value:
    """`wire`, once every scalar in it is known to be a value. Errors quote what was typed."""
    if depth > limits.FRAME_DEPTH_LEVELS:
        raise _too_deep()
    if type(wire) is list or type(wire) is dict:
        for item in [*wire, *wire.values()] if type(wire) is dict else wire:
            _checked(item, typed, depth + 1)
        return wire
    try:
        check_scalar(wire)
    except BadRequest:
        raise BadRequest(f"{brief(typed)} {_fault(wire)}") from None
    return wire


def _fault(scalar: Value) -> str:
    if type(scalar) is Refused:
        return f"is not a value: {scalar.reason}"
    if type(scalar) is str:
        return "is not UTF-8 text; convert it, or store it as bytes with @FILE"
    size = "an integer beyond 64 signed bits" if type(scalar) is int else "a number that is not finite"
    return f"holds {size}; to mean text, put it in double quotes, as in '\"1e999\"'"


class _Scanner:
    """Reads brackets and offers. It rewrites values as JSON, so that the wire's forms have one reader."""

    def __init__(self, text: str, load: Load) -> None:
        self.text = text
        self.load = load
        self.at = 0

    def peek(self) -> str:
        while self.text[self.at : self.at + 1].isspace():
            self.at += 1
        return self.text[self.at : self.at + 1]

    def skip(self, char: str) -> bool:
        found = self.peek() == char
        self.at += found
        return found

    def expected(self, what: str) -> BadRequest:
        place = f"at column {self.at + 1}" if self.peek() else "at the end"
        return BadRequest(f"{brief(self.text)}: expected {what} {place}")

    def expect_end(self, otherwise: str) -> None:
        if self.peek():
            raise self.expected(otherwise)

    def token(self, pattern: str, what: str) -> str:
        self.peek()
        found = re.compile(pattern, re.DOTALL).match(self.text, self.at)
        if found is None:
            raise self.expected(what)
        self.at = found.end()
        return found[0]

    def name(self, bare: str, what: str) -> str:
        """Text in either kind of quotes, or a bare word."""
        if self.peek() not in ('"', "'"):
            name = self.token(bare, what)
        else:
            quoted = self.token(_QUOTED, "a closing quote for the text")
            body = re.sub(r'\\.|"', lambda m: {"\\'": "'", '"': '\\"'}.get(m[0], m[0]), quoted[1:-1])
            try:
                name = json.loads(f'"{body}"', strict=False)
            except ValueError:
                raise BadRequest(f"{brief(quoted)} has a bad escape; write a backslash as \\\\") from None
        _checked(name, self.text)
        return name

    def input(self) -> Value:
        word = self.token(rf"\?(?:{_OFFER_WORD})?", "?NAME")
        wildcard = _wildcard(word)
        if wildcard is None:
            raise BadRequest(f"{brief(word)} is not an input; write ?x, ?int or ?x:int")
        return wildcard

    def value(self, bare: str) -> Value:
        return _decode(self._json(bare, 0), self.text)

    def _json(self, bare: str, depth: int) -> str:
        opener = self.peek()
        if opener in ('"', "'"):
            return json.dumps(self.name(bare, "text"))
        if opener not in _CLOSERS:
            return jsontext.encode(read_field(self.token(bare, "a value"), self.load))
        if depth > limits.FRAME_DEPTH_LEVELS:
            raise _too_deep()
        self.at += 1
        items = []
        while not self.skip(_CLOSERS[opener]):
            items.append((self._key() if opener == "{" else "") + self._json(_WORD, depth + 1))
            if not self.skip(",") and self.peek() != _CLOSERS[opener]:
                raise self.expected(f"a comma or {_CLOSERS[opener]}")
        return f"{{{','.join(items)}}}" if opener == "{" else f"[{','.join(items)}]"

    def _key(self) -> str:
        key = self.name(_KEY, "a key")
        if not self.skip(":"):
            raise self.expected("a colon")
        return json.dumps(key) + ":"
