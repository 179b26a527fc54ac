"""`out --stdin`."""

import json
import os
import pty
import re
import signal
import subprocess

import pytest

from tests.cli.shell import empty, finish, read_screen
from tests.support.daemons import wait_for

ROWS = [["Küche", 21.5, True], ["hall, east", -1003.25, False]]
TABLE = 'room,temp,ok\nKüche,21.5,true\n"hall, east",-1003.25,false\n'
GERMAN = "Raum;Temp;OK\r\nKüche;21,5;TRUE\r\nhall, east;-1.003,25;FALSE\r\n"
LINES = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)

SAME = {
    "json lines with a mark, CRLF and blank lines": ("", "\ufeff" + LINES.replace("\n", "\r\n\r\n")),
    "json lines in UTF-16 with a comment": ("", ("// saved\n" + LINES.rstrip()).encode("utf-16")),
    "UTF-16 with no mark": ("--format csv", TABLE.encode("utf-16-be")),
    "a code page": ("--format csv --encoding cp1252", TABLE.encode("cp1252")),
    "no header and old line ends": ("--format csv", TABLE.partition("\n")[2].replace("\n", "\r")),
    "titles and blank rows": ("--format csv", f"March,,\nExported,today\n\n{TABLE},,\n"),
    "semicolons with decimal commas": ("--format csv", GERMAN),
    "the same with no header": ("--format csv", GERMAN.partition("\n")[2]),
    "a declared delimiter and an empty column": ("--format csv", "sep=;\n" + GERMAN.replace("\r", ";")),
    "tabs and comments": ("--format tsv", "# a, b\n#room\tt\n" + GERMAN.replace(";", "\t")),
}

AMBIGUOUS = {
    "room;n\nhall;1.234\n": ("line 2: '1.234' may be 1.234 or 1234", "--decimal comma", [["hall", 1234]]),
    "door,state\nfront,open\n": ("line 1: the row that starts with 'door'", "--header", [["front", "open"]]),
    "a,b;1\nc,d;2\n": ("line 1: either ';' or ','", "--delimiter ;", [["a,b", 1], ["c,d", 2]]),
    "temp\n21,5\n": ("line 2: '21,5' may be one number or two", "--delimiter ;", [[21.5]]),
    "room,t\n,°C\nhall,2\n": ("line 2: this may be a second header", "--skip 2 --no-header", [["hall", 2]]),
    f"id,n\n{10**20},1\n": ("line 2: '100000000000000000000' is too large", "--text id", [[str(10**20), 1]]),
}


def numbered(count):
    return "".join(f'["n", {number}]\n' for number in range(1, count + 1))


@pytest.mark.parametrize("saved", SAME)
def test_a_file_gives_the_same_tuples_however_it_was_saved(ctl, space, saved):
    flags, data = SAME[saved]
    assert ctl.run("out", "--stdin", *flags.split(), input=data)[1].endswith("stored 2 tuples\n")
    assert repr(space.tuples()) == repr(ROWS)


@pytest.mark.parametrize("table", AMBIGUOUS)
def test_an_ambiguous_table_names_the_line_and_the_flag_that_settles_it(ctl, space, table):
    cause, flags, expected = AMBIGUOUS[table]
    err = ctl.refused("out", "--stdin", "--format", "csv", input=table)
    assert cause in err and flags.split()[0] in err and "stored 0 tuples" in err
    ctl("out", "--stdin", "--format", "csv", *flags.split(), input=table)
    assert space.tuples() == expected


def test_cells_that_are_not_plain_numbers_stay_text_and_odd_ones_are_reported(ctl, space):
    table = 'a,n,b\n007,1,_\n10.0.100.200,2,@f\n+4230,n/a,"two\n""lines"""\n2024-01-02,4,\n'
    err = ctl.run("out", "row", "--stdin", "--format", "csv", input=table)[1]
    assert "line 1: skipped the header 'a, n, b'" in err and "line 4: 'n/a' in column 2" in err
    assert space.tuples() == [
        ["row", "007", 1, "_"],
        ["row", "10.0.100.200", 2, "@f"],
        ["row", "+4230", "n/a", 'two\n"lines"'],
        ["row", "2024-01-02", 4, None],
    ]


@pytest.mark.parametrize(
    ("form", "data", "cause"),
    [
        ("jsonl", b'["a", 1]\n\n["b", NaN]\n["c"]\n', "line 3: NaN"),
        ("jsonl", b'["a", 1]\n["caf\xe9"]\n["c"]\n', "line 2: byte 0xe9 is not UTF-8"),
        ("jsonl", b'["a", 1]\nb,2\n', "add --format csv"),
        ("jsonl", b'["a", 1]\n{"b": 2}\n', "line 2: a map is not a tuple"),
        ("csv", b"x,n\na,1\nb,c,2\n", "line 3: 3 cells, but the header has 2"),
        ("csv", b"x,n\na,1" + b"\n" * 300 + b'"b,2\nc,3\n', "line 302: a quoted cell is not closed"),
    ],
    ids=lambda value: value if type(value) is str else "",
)
def test_a_bad_line_stops_the_load_after_the_lines_before_it(ctl, space, form, data, cause):
    err = ctl.refused("out", "--stdin", "--format", form, input=data)
    assert cause in err and "stored 1 tuple;" in err
    assert space.tuples() == [["a", 1]]


def test_a_line_without_end_is_refused_before_it_fills_memory(ctl):
    with subprocess.Popen(
        ["tr", "\\0", "x"], stdin=os.open("/dev/zero", 0), stdout=subprocess.PIPE
    ) as endless:
        assert "line 1: a line has at most" in finish(ctl.start("out", "--stdin", stdin=endless.stdout), 4)[1]


def test_scan_piped_into_out_restores_exactly_the_same_tuples(ctl, space):
    tuples = [
        ["n", 1, 1.0, -0.0, 1e308, -(2**63), True, None, "1"],
        [["only"], ["lists"]],
        ["text", "_", "@f", "", " \r\n\0\x1b\x85\u2028\ufeff\u202e👩‍💻\U000e0041"],
        ["bytes", b"", b"\0\xff", {"$literal": {"$any": True}}, {"$literal": {"$bytes": "x"}}],
        ["both", {"$literal": {"$literal": b"\1"}}, {"z": 1, "$schema": [b"\2"]}],
    ]
    for fields in [*tuples, tuples[0]]:
        space.connect("cbor").call("out", tuple=fields)
    before, saved = space.tuples(), ctl.run("scan", "--json")[0]
    empty(space)
    ctl("out", "--stdin", input=saved)
    assert len(before) == 6 and repr(space.tuples()) == repr(before)


def test_a_load_with_a_key_can_be_run_again(ctl, space):
    ctl("out", "--stdin", "--key", "again", input=numbered(700))
    ctl("out", "--stdin", "--key", "again", input=numbered(1200))
    assert space.tuples() == [["n", number] for number in range(1, 1201)]


def test_a_full_space_stops_the_load_and_every_line_is_accounted_for(daemons, peerctl):
    small = daemons.start("small", "--max-tuples", "700")
    err = peerctl(small.socket).refused("out", "--stdin", input=numbered(5000), status=4)
    assert err.startswith("peerctl: line 701: ")
    assert re.search(r"stored 700 tuples; refused: lines 701-(\d+); no row after the one at line \1 was", err)
    assert len(small.tuples()) == 700


@pytest.mark.parametrize(
    ("flags", "line"), [([], b'["a", 1]\n'), (["--format=csv", "--no-header"], b"a,1\n")]
)
def test_a_line_is_stored_while_the_input_is_still_open(ctl, space, flags, line):
    process = ctl.start("out", "--stdin", *flags, stdin=subprocess.PIPE)
    for count in (1, 2):
        process.stdin.write(line)
        wait_for(lambda count=count: space.tuples() == [["a", 1]] * count)
    finish(process)


def test_ctrl_c_during_a_load_says_exactly_how_many_were_stored(ctl, space):
    with subprocess.Popen(["yes", '["a", 1]'], stdout=subprocess.PIPE) as endless:
        process = ctl.start("out", "--stdin", "--keep", "memory", stdin=endless.stdout)
        wait_for(lambda: space.status()["tuples"])
        process.send_signal(signal.SIGINT)
        err = finish(process, -signal.SIGINT)[1]
    assert int(re.search(r"stored (\d+)", err)[1]) == len(space.tuples())


def test_a_long_load_shows_progress_at_a_terminal(ctl):
    screen, terminal = pty.openpty()
    slow = ["sh", "-c", """while echo '["a"]'; do sleep 0.05; done"""]
    with subprocess.Popen(slow, stdout=subprocess.PIPE) as source:
        process = ctl.start("out", "--stdin", stdin=source.stdout, stderr=terminal)
        assert re.match(rb"\rstored \d+ tuples?\x1b\[K", read_screen(screen, b"\x1b[K"))
        source.terminate()
        finish(process)
    assert b"\r\x1b[Kpeerctl: stored " in read_screen(screen, b"\n")
    os.close(screen)
    os.close(terminal)
