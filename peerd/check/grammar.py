"""What the checker's text formats share: one statement a line, comments, parameters, and syntax errors."""

from __future__ import annotations

import functools
import re
from collections.abc import Mapping
from typing import Any, Protocol

import lark

from peerd import limits
from peerd.data.source import Source
from peerd.data.values import brief
from peerd.errors import BadRequest


class Tree(Protocol):
    """A node of lark's tree. The grammar says what its children are, which no type can."""

    data: str
    children: list[Any]

    @property
    def meta(self) -> lark.tree.Meta: ...


_COMMON = r"""
start: (_statement? _NL)*
parameter: "parameter"i NAME "=" NUMBER
NAME: /[^\W\d]\w*/
NUMBER: /[0-9]{1,18}(?!\w)/
_NL: "\n"
%ignore /[^\S\n]+/
%ignore /#(?!\()[^\n]*/
"""

_TERMINALS = {"NAME": "a name", "NUMBER": "a number", "_NL": "the end of the line"}


@functools.cache
def _parser(grammar: str) -> lark.Lark:
    return lark.Lark(grammar + _COMMON, parser="lalr", lexer="basic", propagate_positions=True)


def statements(source: Source, grammar: str) -> list[Tree]:
    """Parses a file whose lines are each a `_statement` of `grammar`."""
    parser = _parser(grammar)
    reading: Any = parser.parse_interactive(source.text + "\n")
    try:
        reading.exhaust_lexer()
        tree: Tree = reading.feed_eof()
    except lark.UnexpectedCharacters as error:
        raise source.error(error.line, error.column, f"unexpected {brief(error.char)}") from None
    except lark.UnexpectedToken as error:
        expected = sorted({_spelling(parser, name) for name in reading.accepts() - {"$END"}})
        found = _TERMINALS["_NL"] if error.token.type in ("_NL", "$END") else brief(str(error.token))
        message = f"expected {' or '.join(expected)}, not {found}"
        if _TERMINALS["NAME"] in expected and error.token.isidentifier():
            message += ", which is a keyword"
        raise source.error(error.line, error.column, message) from None
    _check_depth(source, tree)
    return tree.children


def _spelling(parser: lark.Lark, terminal: str) -> str:
    return _TERMINALS.get(terminal) or f"`{parser.get_terminal(terminal).pattern.value}`"


def _check_depth(source: Source, tree: Tree) -> None:
    level = [tree]
    for _ in range(limits.MODEL_DEPTH_LEVELS):
        level = [child for node in level for child in node.children if isinstance(child, lark.Tree)]
    if level:
        raise error_at(
            source, level[0], f"this is nested more than {limits.MODEL_DEPTH_LEVELS} deep; simplify it"
        )


def error_at(source: Source, node: Tree | lark.Token, message: str) -> BadRequest:
    place = node if isinstance(node, lark.Token) else node.meta
    return source.error(place.line or 1, place.column or 1, message)


def parameter_value(statement: Tree, settings: Mapping[str, str]) -> int:
    name, default = statement.children
    text = settings.get(name, default)
    if not re.fullmatch(r"[0-9]{1,18}", text):
        raise BadRequest(f"--set {name} needs a whole number, zero or more, not {brief(text)}")
    return int(text)
