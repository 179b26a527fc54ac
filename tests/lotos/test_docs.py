"""Every command on the tutorial's page prints what the page says."""

import re
import shlex
import subprocess
from pathlib import Path

import pytest

PAGE = (Path(__file__).parents[2] / "docs" / "lotos.md").read_text()
FILES = {
    name: text for text, name in re.findall(r"```(?:lotos|python)\n((?:\(\*|#) (\S+).*?)```", PAGE, re.S)
}
COMMANDS = re.findall(r"^\$ (.*)\n((?:(?!\$ |```).*\n)*)", PAGE, re.M)


def test_every_file_on_the_page_is_used():
    assert len(FILES) == PAGE.count("```lotos") + PAGE.count("```python")
    assert all(any(name in command for command, _ in COMMANDS) for name in FILES)


@pytest.mark.parametrize(("command", "printed"), COMMANDS, ids=[command for command, _ in COMMANDS])
def test_a_command_prints_what_the_page_shows(command, printed, a, ctl, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    feeder, _, own = command.rpartition(" | ")
    words = shlex.split(own)[1:]
    if words[0] == "check":
        assert ctl(a).at_terminal(*words, status=int("stuck in" in printed)).decode() == printed
    else:
        assert ctl(a).run(*words, input=subprocess.check_output(["sh", "-c", feeder]))[0] == printed
