"""The grammar, and syntax errors that say what was expected.

Few words are reserved. `stop`, `i`, `out(...)` and the like are all a `phrase` here, which the builder tells
apart, so that `i` can still be a variable and `out` a gate.
"""

from __future__ import annotations

import functools
import re
from typing import Any, TypeAlias

import lark

from peerd import limits
from peerd.data.source import Source
from peerd.data.values import brief
from peerd.errors import BadRequest

# A lark tree, whose children are trees, tokens or None as the grammar says.
Tree: TypeAlias = Any

_WORDS = """accept agent and any at div else endagent endproc endspec endsync for hide if in let mod move
not or process specification sync then where"""
KEYWORDS = _WORDS.split()

_RULES = r"""
start: _SPECIFICATION header _BEHAVIOUR system [local] _ENDSPEC -> specification
     | system [local] -> program
     | definitions -> library
system: behaviour ("|" behaviour)*
?local: _WHERE definitions
definitions: (process | agent | short_agent)+
process: _PROCESS header ":=" behaviour [local] _ENDPROC
agent: _AGENT header ":=" behaviour [local] _ENDAGENT
short_agent: NAME ":=" behaviour
header: NAME [formal_gates] [parameters] [functionality]
formal_gates: "[" NAME ("," NAME)* "]"
parameters: "(" (variable ("," variable)*)? ")"
functionality: ":" NAME ("(" type ("," type)* ")")?
variable: NAME (":" type)?
type: NAME | _PROCESS -> process_type | _ANY -> any_type
names: NAME ("," NAME)*
variables: variable ("," variable)*

?behaviour: disabling | disabling ">>" [accept] behaviour -> enable
?accept: _ACCEPT variables _IN
?disabling: parallel | disabling _DISABLE parallel -> disable
?parallel: choice
     | parallel "|||" choice -> interleave
     | parallel "||" choice -> lockstep
     | parallel "|[" (NAME ("," NAME)*)? "]|" choice -> synchronise
?choice: prefix (_CHOICE prefix)*
?prefix: phrase
     | phrase SEMICOLON [prefix] -> action
     | bracket (_ARROW | SEMICOLON) prefix -> guard
     | _MOVE expression (SEMICOLON | ".") prefix -> move
     | _HIDE names _IN behaviour -> hide
     | _LET binding ("," binding)* _IN behaviour -> let
     | _SYNC DIRECTION gate_list [sid] [offers] [bracket] _IN behaviour _ENDSYNC -> join
     | "(" behaviour ")"
binding: variable "=" expression
?gate_list: "{" names "}" | NAME
sid: ":" NAME
phrase: NAME [bracket]
     | NAME offers [bracket] -> offering
     | NAME [bracket] arguments [bracket] [at] [lifetime] -> applying
     | _IN arguments [bracket] [at] [lifetime] -> taking
?at: _AT expression
?lifetime: _FOR expression
bracket: "[" expression ("," expression)* "]"
offers: ("!" expression | "?" variable)+
arguments: "(" (_argument ("," _argument)*)? ")"
_argument: expression | "?" variable | anything
anything: _ANY type?

?expression: disjunction | _IF expression _THEN expression _ELSE expression -> conditional
?disjunction: conjunction (_OR conjunction)*
?conjunction: negation (_AND negation)*
?negation: comparison | _NOT negation -> negated
?comparison: sum | sum COMPARE sum -> binary
?sum: product | sum (PLUS | MINUS) product -> binary
?product: signed | product TIMES signed -> binary
?signed: atom | MINUS signed -> negative
?atom: NUMBER -> number
     | TEXT -> text
     | BYTES -> bytes
     | NAME -> name
     | NAME "(" (expression ("," expression)*)? ")" -> function
     | "{" (expression ("," expression)*)? "}" -> list
     | "{" (":" | TEXT ":" expression ("," TEXT ":" expression)*) "}" -> map
     | "(" expression ")"

SEMICOLON: ";"
DIRECTION: /[!?]/
PLUS: "+"
MINUS: "-"
TIMES: /\*|\/|(?:div|mod)\b/i
COMPARE: /<>|<=|>=|<|>(?!>)|==?/
NUMBER: /[0-9]+(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+|ms|[smhd])?(?!\w)/
TEXT: /"(?:[^"\\\n]|\\.)*"/
BYTES.2: /x"(?:[0-9a-fA-F]{2})*"/
_BEHAVIOUR.2: /behaviou?r\b/i
_CHOICE: /\[\s*\]/
_DISABLE: /\[>\]?/
_ARROW: /[-\u2013] ?>|\u2192/
%ignore /\s+/
%ignore /\(\*.*?\*\)/s
"""

_SPELLINGS = {
    "NAME": "a name",
    "NUMBER": "a value",
    "COMPARE": "an operator",
    "DIRECTION": "`!` or `?`",
    "TEXT": "quoted text",
    "$END": "the end of the file",
    "_CHOICE": "`[]`",
    "_DISABLE": "`[>`",
    "_ARROW": "`->`",
}
# Terminals that go without saying beside another.
_IMPLIED = {
    "NUMBER": {"NAME", "TEXT", "BYTES", "LPAR", "LBRACE", "MINUS", "_NOT", "_IF"},
    "TIMES": {"PLUS", "MINUS", "TIMES", "_AND", "_OR"},
    "_HIDE": {"NAME", "LPAR", "LSQB", "_HIDE", "_IN", "_LET", "_MOVE", "_SYNC"},
}
# By the text on each side of the error.
_ADVICE = (
    (
        r"(?i)\b(?:type|library)\s+$",
        r"\w",
        "ACT ONE types and equations are not supported; write the functions in Python and give --functions",
    ),
    (r"(?i)\b(?:choice|par)\s+$", r"\w", "`choice` and `par` are not supported; write out `[]` or `|||`"),
    (r"\($", r"\*", "this comment has no `*)`"),
    (r"!$", r"=", "write `<>` for not equal"),
    ("", r"!=", "write `<>` for not equal"),
    ("", r"['\u2018\u2019\u201c\u201d]", 'text needs straight double quotes, as in "hello"'),
    ("", r'"(?:[^"\\\n]|\\.)*(?:\n|$)', "this text has no closing quote on its line"),
    ("", r"#|//|--", "a comment is written (* like this *)"),
    ("", r"```", "remove this line, which came along when the text was copied"),
)


@functools.cache
def parser() -> lark.Lark:
    reserved = "|".join(KEYWORDS)
    terminals = [f"_{word.upper()}: /{word}\\b/i" for word in KEYWORDS if word not in ("div", "mod")]
    terminals.append(f"NAME: /(?!(?:{reserved})\\b)[^\\W\\d]\\w*/i")
    return lark.Lark(_RULES + "\n".join(terminals), parser="lalr", propagate_positions=True)


def parse(source: Source) -> Tree:
    text = source.text
    if len(text) > limits.SPECIFICATION_CHARS:
        raise BadRequest(
            f"{source.name} is past the {limits.SPECIFICATION_CHARS} characters of a specification; "
            "move its data to the space or to --functions"
        )
    try:
        tree = parser().parse(text)
    except lark.UnexpectedInput as error:
        token = getattr(error, "token", None)
        at_end = token is not None and token.type == "$END"
        position = len(text.rstrip()) if at_end else error.pos_in_stream or 0
        raise _syntax_error(source, position, _accepted_after(text[:position])) from None
    _check_depth(source, tree)
    return tree


def _accepted_after(text: str) -> set[str]:
    """Reads the good part again, since the parser has closed rules by the time that it sees an error."""
    reading: Any = parser().parse_interactive(text)
    reading.exhaust_lexer()
    # Each terminal is tried on a copy of the parser, which need not copy the trees.
    stack = reading.parser_state.value_stack
    stack[:] = [None] * len(stack)
    return set(reading.accepts())


def _syntax_error(source: Source, position: int, accepted: set[str]) -> BadRequest:
    text = source.text
    before, after = text[max(0, position - 40) : position], text[position:]
    line, column = text.count("\n", 0, position) + 1, position - text.rfind("\n", 0, position)
    if re.match(r"(?i)(?:type|library)\s+\w", after):
        return source.error(line, column, _ADVICE[0][2])
    for left, right, advice in _ADVICE:
        if re.search(left, before) and re.match(right, after):
            return source.error(line, column, advice)
    word = re.match(r"\w+|[^\w\s]{1,3}", after)
    found = brief(word[0]) if word else _SPELLINGS["$END"]
    if word and "NAME" in accepted and word[0].lower() in KEYWORDS:
        found += ", which is a keyword"
    return source.error(line, column, f"expected {_expected(accepted)}, not {found}")


def _expected(accepted: set[str]) -> str:
    words = {"a behaviour"} if "_HIDE" in accepted else {"an operator"} if "TIMES" in accepted else set()
    for name in accepted.difference(*(implied for sign, implied in _IMPLIED.items() if sign in accepted)):
        spelling = name[1:].lower() if re.fullmatch("_[A-Z]+", name) else None
        words.add(_SPELLINGS.get(name) or f"`{spelling or parser().get_terminal(name).pattern.value}`")
    *most, last = sorted(words, key=lambda word: (word[0] == "`", word))
    return f"{', '.join(most)} or {last}" if most else last


def _check_depth(source: Source, tree: Tree) -> None:
    level = [tree]
    for _ in range(limits.SPECIFICATION_DEPTH_LEVELS):
        level = [child for node in level for child in node.children if isinstance(child, lark.Tree)]
    if level:
        raise source.error(
            level[0].meta.line,
            level[0].meta.column,
            f"this is more than {limits.SPECIFICATION_DEPTH_LEVELS} actions or brackets deep; "
            "make part a process",
        )
