"""docs/daemon.md says what the daemon does."""

import os
import re
import tomllib
from pathlib import Path

import pytest

from peerd import limits
from peerd.daemon import daemon
from peerd.daemon.settings import OPTIONS, read_settings
from peerd.errors import BadRequest
from peerd.limits import Quotas

MANUAL = (Path(__file__).parents[2] / "docs" / "daemon.md").read_text()
EXAMPLE = re.search(r"```toml\n(.*?)```", MANUAL, re.DOTALL)[1]
ROWS = [
    [cell.strip(" `").replace("\\|", "|") for cell in re.split(r"(?<!\\)\|", line)[1:-1]]
    for line in MANUAL.splitlines()
    if line.startswith("| `--")
]


def test_the_manual_has_each_setting_as_flag_key_and_variable_and_says_whether_it_reloads():
    wanted = [
        (
            f"--{name.replace('_', '-')} {option.metavar or ''}".strip(),
            "" if name == "config" else name.replace("_", "-"),
            f"PEERD_{name.upper()}",
            option.repeats,
            "Yes" if name in daemon._RELOADABLE or name.startswith("max_") else "No",
        )
        for name, option in OPTIONS.items()
    ]
    assert sorted((*row[:3], row[3].endswith("; a list"), row[5]) for row in ROWS) == sorted(wanted)


def test_the_manuals_numbers_are_the_defaults():
    shown = {row[1].replace("-", "_"): row[4] for row in ROWS if re.fullmatch(r"\d+M?", row[4])}
    wanted = {
        f"max_{name}": value for name, value in vars(Quotas()).items() if name not in ("bytes", "tuples")
    }
    wanted.update(
        link_timeout=limits.LINK_SILENCE_SECONDS,
        guest_steps=limits.GUEST_STEPS,
        guest_memory=limits.GUEST_BYTES,
        guest_seconds=limits.GUEST_SECONDS,
    )
    assert {name: OPTIONS[name].read(text) for name, text in shown.items()} == wanted


def _read(tmp_path, text):
    (tmp_path / "c.toml").write_text(text, encoding="utf-8")
    return read_settings(["--config", os.fspath(tmp_path / "c.toml")], {})


@pytest.mark.parametrize("text", [EXAMPLE, f"```toml\n{EXAMPLE}```\n", EXAMPLE.replace(" ", "\u00a0")])
def test_the_manuals_config_file_is_read_however_it_was_pasted(tmp_path, text):
    read = _read(tmp_path, text)
    assert (read.name, read.peer, read.max_bytes) == ("garage", tomllib.loads(EXAMPLE)["peer"], 64 << 20)


@pytest.mark.parametrize("quote", ['"', "'", '"""', "'''"])
def test_mending_a_pasted_file_leaves_its_values_alone(tmp_path, quote):
    text = f"# it's pasted\nstate-dir\u00a0=\u00a0{quote}/a\u00a0#b{quote}\u00a0# isn't it\n"
    assert _read(tmp_path, text).state_dir == Path("/a\u00a0#b")


def test_an_error_in_a_pasted_file_names_the_line_that_is_really_wrong(tmp_path):
    with pytest.raises(BadRequest, match="line 3"):
        _read(tmp_path, '```\nname\u00a0= "a"\ngroup = lab\n```\n')
