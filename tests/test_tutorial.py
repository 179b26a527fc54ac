"""docs/tutorial.md, typed word for word into a terminal on each of two blank hosts.

| In the tutorial | Here |
|---|---|
| An `sh` block | Is typed on both hosts, and must succeed |
| A `console` block | Each command is typed at its prompt's host, and must succeed and print what is shown |
| `…` in what is shown | Stands for any text within the line |
| A command marked `# waits` | Must not end before the block's next command is typed |
| A `python` block | Is saved on both, under the name in its first line |
"""

import contextlib
import fcntl
import os
import pty
import re
import select
import shutil
import struct
import subprocess
import sys
import tempfile
import termios
from pathlib import Path

import pytest

from peerd.errors import BadRequest
from peerd.mesh.identity.tokens import read_token
from tests.support.daemons import wait_for
from tests.support.namespaces import Lan

REPOSITORY = Path(__file__).parents[1]
TUTORIAL = (REPOSITORY / "docs" / "tutorial.md").read_text()
TOKEN = re.compile(r"\w{8}(?:-\w{8}){3}")
PATIENCE_SECONDS = 240

_STATUS = re.compile(r"<status (\d+)>")
_LOG = re.compile(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d (?:INFO|WARNING) .*\n")
_JOB_CONTROL = re.compile(r"^\[\d+\][ +-].*\n", re.MULTILINE)

pytestmark = pytest.mark.timeout(600)


class Terminal:
    """An interactive bash with a home of its own. Whatever it starts ends with it."""

    def __init__(self, host, directory, wheelhouse):
        self.home, runtime = directory / "home", directory / "run"
        self.home.mkdir(parents=True)
        runtime.mkdir(mode=0o700)
        _clone(self.home / "peerd")
        env = {
            "HOME": str(self.home),
            "XDG_RUNTIME_DIR": str(runtime),
            "PATH": f"{Path(sys.base_prefix, 'bin')}:/usr/bin:/bin:/usr/sbin:/sbin",
            "LANG": "C.UTF-8",
            "TERM": "dumb",
            "PS1": "",
            "PROMPT_COMMAND": 'printf "<status %d>" $?',
            "VIRTUAL_ENV_DISABLE_PROMPT": "1",
            "PIP_CONFIG_FILE": os.devnull,
            "PIP_NO_INDEX": "1",
            "PIP_FIND_LINKS": wheelhouse.as_uri(),
            # Compiling every module of every dependency would double the time.
            "PIP_COMPILE": "0",
        }
        self._screen, line = pty.openpty()
        fcntl.ioctl(line, termios.TIOCSWINSZ, struct.pack("4H", 24, 100, 0, 0))
        modes = termios.tcgetattr(line)
        modes[1] &= ~termios.OPOST
        modes[3] &= ~termios.ECHO
        termios.tcsetattr(line, termios.TCSANOW, modes)
        alone = ["unshare", "--pid", "--mount-proc", "--kill-child", "setsid", "--ctty"]
        self._process = subprocess.Popen(
            [*host.prefix, *alone, "bash", "--norc", "--noediting", "-i"],
            env=env,
            cwd=self.home,
            **dict.fromkeys(("stdin", "stdout", "stderr"), line),
        )
        os.close(line)
        self.transcript, self._typed = b"", 0
        self.finish()

    def close(self):
        self._process.kill()
        self._process.wait()
        os.close(self._screen)

    def type(self, command):
        self.transcript += f"$ {command}\n".encode()
        self._typed = len(self.transcript)
        os.write(self._screen, f"{command}\n".encode())

    def _text(self, start):
        return self.transcript[start:].decode(errors="replace")

    def _read(self, seconds):
        if ready := select.select([self._screen], [], [], seconds)[0]:
            self.transcript += os.read(self._screen, 65536)
        return ready

    def wait_for(self, pattern):
        """Searches what has come since the last command was typed."""
        while not (found := re.search(pattern, self._text(self._typed))):
            assert self._read(PATIENCE_SECONDS), f"no {pattern} in:\n{self._text(0)}"
        return found

    def is_waiting(self):
        while self._read(0.3):
            pass
        return not _STATUS.search(self._text(self._typed))

    def finish(self):
        """What the last command printed, without the daemon's log or the shell's news of jobs."""
        end = self.wait_for(_STATUS)
        assert end[1] == "0", self._text(0)
        return _JOB_CONTROL.sub("", _LOG.sub("", end.string[: end.start()]))

    def run(self, command):
        self.type(command)
        return self.finish()


def _clone(target):
    """The files that a clone would have, with any changes that are not committed yet."""
    ignored = [line.strip("/") for line in (REPOSITORY / ".gitignore").read_text().split()]
    shutil.copytree(REPOSITORY, target, ignore=shutil.ignore_patterns(".git", *ignored))


def _pattern(shown):
    return ".+".join(map(re.escape, re.split("… *", shown)))


def _follow_console(block, terminals, tokens):
    steps = re.findall(r"^(\w+)\$ (.*)\n((?:(?!\w+\$ ).*\n)*)", block, re.MULTILINE)
    assert "".join(f"{host}$ {command}\n{shown}" for host, command, shown in steps) == block
    waiting = []
    for host, command, shown in steps:
        terminal = terminals[host]
        if command == "peerctl invite":
            tokens[shown.strip()] = TOKEN.fullmatch(terminal.run(command).strip())[0]
        elif command == "peerctl peers":
            # The tutorial allows it a few seconds.
            wait_for(lambda: re.fullmatch(_pattern(shown), terminal.run(command)), what=shown)  # noqa: B023
        elif command.endswith("&"):
            assert terminal.run(command) == ""
            terminal.wait_for(_pattern(shown))
        elif command.endswith("# waits"):
            terminal.type(command)
            assert terminal.is_waiting()
            waiting.append((terminal, shown))
        else:
            _compare(terminal.run(TOKEN.sub(lambda found: tokens[found[0]], command)), shown)
    for terminal, shown in waiting:
        _compare(terminal.finish(), shown)


def _compare(printed, shown):
    assert re.fullmatch(_pattern(shown), printed), f"the tutorial shows\n{shown}but it printed\n{printed}"


def _follow(terminals):
    tokens = {}
    for kind, block in re.findall(r"^```(\w*)\n(.*?)^```", TUTORIAL, re.MULTILINE | re.DOTALL):
        if kind == "console":
            _follow_console(block, terminals, tokens)
        elif kind == "python":
            for terminal in terminals.values():
                (terminal.home / block.split()[1]).write_text(block)
        else:
            assert kind == "sh"
            for command in block.splitlines():
                for terminal in terminals.values():
                    terminal.type(command)
                for terminal in terminals.values():
                    terminal.finish()


@pytest.fixture
def terminals():
    if not os.environ.get("PEERD_WHEELHOUSE"):
        pytest.skip(
            "the hosts have no registry: run `pip wheel . hatchling -w DIR`, and set PEERD_WHEELHOUSE=DIR"
        )
    wheelhouse = Path(os.environ["PEERD_WHEELHOUSE"]).resolve()
    with contextlib.ExitStack() as stack:
        lan = stack.enter_context(Lan())
        # Not pytest's directory: a socket's path must be short.
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="peerd-")))
        yield {
            name: stack.enter_context(contextlib.closing(Terminal(lan.host(), directory / name, wheelhouse)))
            for name in ("kitchen", "garage")
        }


def test_the_tutorial_goes_from_install_to_a_shared_job_queue_and_leaves_a_working_installation(terminals):
    _follow(terminals)
    for terminal in terminals.values():
        assert b"Traceback" not in terminal.transcript and b" ERROR " not in terminal.transcript
        assert terminal.run("jobs") == ""
        assert (terminal.home / ".local/state/peerd/identity.pem").exists()

    # With the clone gone, the units can only come from the wheel.
    kitchen = terminals["kitchen"]
    kitchen.run("rm -r ~/peerd && peerctl service install --user")
    unit = (kitchen.home / ".config/systemd/user/peerd.service").read_text()
    assert f'\nExecStart="{kitchen.home}/peerd-venv/bin/python' in unit


def test_the_token_in_the_tutorial_opens_no_mesh():
    with pytest.raises(BadRequest, match="typo"):
        read_token(TOKEN.search(TUTORIAL)[0])


def test_the_pages_that_the_tutorial_points_to_exist():
    pages = re.findall(r"\]\(([\w-]+\.md)", TUTORIAL)
    assert pages and [page for page in pages if not (REPOSITORY / "docs" / page).exists()] == []
