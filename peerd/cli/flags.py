"""Arguments that several commands share."""

from __future__ import annotations

from argparse import Namespace

from peerd import limits
from peerd.cli.parser import Parser, path
from peerd.data import syntax
from peerd.data.values import INT_MAX, Value, brief
from peerd.errors import BadRequest, TooLarge

PATTERNS = """\
One argument is one field: JSON if it parses as JSON, otherwise text. _ matches any
value, _:int any value of a type (bool, int, float, str, bytes, list, map, null), and
'?n' or '?n:int' also names the value for --where."""


def count(word: str) -> int:
    if not (word.isascii() and word.isdigit() and len(word) < 20 and int(word) <= INT_MAX):
        raise BadRequest(f"expected a whole number, zero or more, not {brief(word)}")
    return int(word)


def integer(word: str) -> int:
    try:
        return -count(word[1:]) if word.startswith("-") else count(word)
    except BadRequest:
        raise BadRequest(f"expected a whole number, not {brief(word)}") from None


def read_file(name: str) -> bytes:
    """The bytes of `@FILE`. `@-` is standard input."""
    try:
        with open(0 if name == "-" else path(name), "rb", closefd=name != "-") as file:
            data = file.read(limits.TUPLE_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", "not a file's name")
        raise BadRequest(
            f"cannot read the file {brief(name)}: {reason}; to mean text, write it like '\"@name\"'"
        ) from None
    if len(data) > limits.TUPLE_BYTES:
        raise TooLarge(
            f"the file {brief(name)} is past a tuple's {limits.TUPLE_BYTES // limits.MIB} MiB; split it"
        )
    return data


def add_time(parser: Parser, flag: str, help: str) -> None:
    parser.add_argument(flag, metavar="TIME", type=syntax.read_duration, help=help)


def add_timeout(parser: Parser, help: str = "give up after 500ms, 30s, 5m, ...; 0 tries once") -> None:
    """For a command that waits, which can then also wait for the daemon."""
    add_time(parser, "--timeout", help)
    add_reconnect(parser)


def add_reconnect(parser: Parser) -> None:
    if "--reconnect" not in parser.flags:
        help = "wait for the daemon, and go on after it restarts"
        parser.add_argument("--reconnect", action="store_true", help=help)


def add_where(parser: Parser) -> None:
    parser.add_argument("--where", metavar="GUARD", help="a condition on named wildcards, such as 't > 20'")


def add_pattern(parser: Parser) -> None:
    parser.add_argument("pattern", nargs="*", metavar="FIELD", type=str, help="a value or a wildcard")
    add_where(parser)


def pattern(args: Namespace) -> list[Value]:
    fields = syntax.read_pattern(args.pattern, read_file)
    if not fields:
        raise BadRequest("the pattern is missing; give one argument for each field, such as: temp _ _")
    return fields


def given(args: Namespace, *names: str) -> dict[str, Value]:
    """The flags among `names` that were given, as the fields of a request."""
    values = {name: getattr(args, name) for name in names}
    return {name: value for name, value in values.items() if value is not None and value is not False}
