"""Arguments, help and start-up: what needs no daemon."""

import re
import shlex
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peerd.api.ops import OPS
from peerd.cli.command_table import COMMANDS, parser_for
from peerd.errors import PeerdError

DOCS = Path(__file__).parents[2] / "docs" / "peerctl.md"
PLACED = {"tuple", "pattern", "gates", "offers"}


def read(line):
    name, *words = shlex.split(line)
    return parser_for(name).read(words)


@pytest.mark.parametrize("op", OPS)
def test_every_op_has_a_command_and_every_field_a_flag(op):
    parser = parser_for(op)
    for field in OPS[op].fields.keys() - PLACED:
        assert "--" + field.replace("_", "-") in parser.flags


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_is_documented_and_its_help_has_examples_that_parse(name):
    assert re.search(rf"`{name}[ `]", DOCS.read_text())
    examples = parser_for(name).format_help().partition("\nexamples:\n")[2]
    plain = re.sub(r'"\$\(.*\)"', "VALUE", re.sub(r'#.*|eval "\$\((.*)\)"', r"\1", examples))
    commands = re.findall(r"peerctl ((?:'[^']*'|[^|&<>\n])+)", plain)
    assert commands
    for command in commands:
        assert callable(read(command).run)


def test_flags_may_stand_between_fields_and_negative_numbers_are_fields():
    args = read("out a --ttl 5m -1 --host=garage -2.5e3 --wait -4230+00131 - ''")
    assert args.tuple == ["a", "-1", "-2.5e3", "-4230+00131", "-", ""]
    assert (args.ttl, args.host, args.wait) == (300, "garage", True)


def test_two_dashes_end_the_flags():
    assert read("out a -- --ttl -x -- b").tuple == ["a", "--ttl", "-x", "--", "b"]


def test_a_flags_value_may_start_with_a_dash():
    assert read("rd ?t --where '-t > 3'").where == "-t > 3"


@pytest.mark.parametrize(
    "line", ["renew L 5m", "renew --lease L 5m", "renew L --seconds 5m", "renew --seconds 300 --lease L"]
)
def test_a_required_field_is_given_in_its_place_or_as_a_flag(line):
    assert (read(line).lease, read(line).seconds) == ("L", 300)


def test_a_group_given_as_a_flag_leaves_every_word_to_the_pattern():
    assert (read("find a b --group g").pattern, read("find g a b").pattern) == (["a", "b"], ["a", "b"])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("stauts", "did you mean status?"),
        ("put a", "did you mean out?"),
        ("out a --tll 5", "did you mean --ttl?"),
        ("out a --ttl soon", "500ms, 30s"),
        ("out a --ttl --wait", "--ttl needs a value"),
        ("out", "the tuple is missing"),
        ("out a _", "field 2 is a wildcard"),
        ("out a 1e999", "not finite"),
        ("out a @/no/such/file", "cannot read the file"),
        ("out a --format csv", "add --stdin"),
        ("in", "the pattern is missing"),
        ("in a --tethered", "add --lease"),
        ("find printer", "a group and then a pattern"),
        ("cancel 7", "Ctrl-C"),
        ("", "usage: peerctl COMMAND"),
    ],
)
def test_bad_usage_exits_2_and_names_the_next_step(no_daemon, line, message):
    assert message in no_daemon.refused(*shlex.split(line))


def test_no_daemon_exits_3_and_says_how_to_start_one(no_daemon):
    assert "start one with `peerd" in no_daemon.refused("status", status=3)


def test_help_goes_to_standard_output(no_daemon):
    overview, err = no_daemon.run("--help")
    assert err == ""
    assert all(f"\n  {name} " in overview for name in COMMANDS)
    assert no_daemon.run("help", "find") == no_daemon.run("find", "-h")


def test_out_imports_nothing_slow(ctl):
    _, err = ctl.run("out", "a", "1", "--ttl", "5m", env={"PYTHONPROFILEIMPORTTIME": "1"})
    imported = set(re.findall(r"\| +(\S+)$", err.rpartition("| site\n")[2], re.MULTILINE))
    assert "peerd.client.connection.plain" in imported
    slow = {
        "typing",
        "cbor2",
        "asyncio",
        "threading",
        "dataclasses",
        "socket",
        "shutil",
        "locale",
        "ast",
        "csv",
    }
    assert not imported & (slow | {"peerd.api", "peerd.cli.commands.in_and_rd"})


WORDS = st.sampled_from(
    [
        "--",
        "-",
        "",
        "--ttl",
        "--host",
        "--host=",
        "--where",
        "--lease",
        "--group",
        "--agent",
        "--json=1",
        "-1",
        "5m",
    ]
) | st.text(st.characters(exclude_characters="\0@"), max_size=6).filter(lambda word: word[:2] != "-h")


@settings(deadline=None, max_examples=300)
@given(st.sampled_from(list(COMMANDS)), st.lists(WORDS, max_size=6))
def test_any_command_line_is_read_or_refused_with_a_code(name, words):
    try:
        args = parser_for(name).read(words)
    except PeerdError as error:
        assert error.code in ("bad_request", "too_large")
    else:
        assert "\\x00" not in repr(vars(args)) or "\\" in "".join(words)


@settings(deadline=None)
@given(st.lists(WORDS, max_size=6))
def test_any_words_after_two_dashes_arrive_unchanged(words):
    assert parser_for("find").read(["g", "--", *words]).pattern == words
