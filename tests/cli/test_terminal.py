"""What a person sees."""

import json
import re

import pytest

HOSTILE = "\x1b]0;x\x07\x1b[2J\x7f\x9b\u202e\u2066\r"
CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def test_lists_are_aligned_tables_that_tell_text_from_numbers(ctl, space):
    space.call("out", tuple=["temp", "台所", 21.5])
    space.call("out", tuple=["id", "12", {"$bytes": "AAEC"}, {"a": None}])
    assert ctl.at_terminal("find", "/", "temp", "_", "_").decode() == "HOST  TUPLE\na     temp   台所  21.5\n"
    assert ctl.at_terminal("scan").decode() == 'temp  台所  21.5\nid    "12"  <3 bytes>  {"a": null}\n'
    assert re.search(rb"^name +a\n", ctl.at_terminal("status"), re.MULTILINE)


def test_long_fields_are_cut_to_the_terminal_unless_json_is_asked_for(ctl, space):
    space.call("out", tuple=["note", "語" * 500, 1])
    assert ctl.at_terminal("scan", columns=40).decode() == f"note  {'語' * 14}...  1\n"
    assert json.loads(ctl.at_terminal("scan", "--json", columns=40)) == ["note", "語" * 500, 1]


@pytest.mark.parametrize("line", ["scan", "scan --json", "rd _ _", "find / _ _", "outbox"])
def test_no_tuple_or_name_can_send_control_codes_to_a_terminal(ctl, space, line):
    space.call("out", tuple=[HOSTILE, {HOSTILE: 1}])
    space.call("out", tuple=[HOSTILE], host="away\u202e")
    shown = ctl.at_terminal(*line.split(), columns=200).decode()
    assert "\\u001b" in shown and not CONTROL.search(shown)


def test_piped_output_and_errors_hold_no_control_codes_either(ctl):
    ctl("out", HOSTILE)
    out = ctl.run("scan")[0]
    assert json.loads(out) == [HOSTILE] and not CONTROL.search(out)
    for words in ([HOSTILE], ["out", f"@{HOSTILE}"], ["out", "a", f"--json={HOSTILE}"]):
        assert not CONTROL.search(ctl.refused(*words))


def test_a_terminal_that_is_not_utf_8_gets_no_byte_that_it_would_take_for_a_control_code(ctl, space):
    space.call("out", tuple=["Û›"])
    latin = {"PYTHONIOENCODING": "latin-1"}
    assert ctl.at_terminal("rd", "_", env=latin) == b'["\\u00db\\u203a"]\n'
    assert ctl.at_terminal("scan", env=latin) == b"\xdb\\u203a\n"
