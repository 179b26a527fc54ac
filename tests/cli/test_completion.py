"""Completions, typed at a terminal into the real shells."""

import os
import pty
import shlex
import shutil
import subprocess

import pytest

from tests.cli.shell import PATIENCE, read_screen

CASES = {
    "parti": "participate",
    "find --life": "find --lifetime",
    "out a 1 --keep mem": "out a 1 --keep memory",
    "out --stdin --format ts": "out --stdin --format tsv",
    "--json scan --li": "--json scan --limit",
    "help recl": "help reclaim",
    "completion fi": "completion fish",
    "status --socket my": "status --socket my.sock",
}
SHELLS = {
    "bash": (["--norc", "-i"], 'eval "$(cat script)"'),
    "zsh": (["-f", "-i"], 'autoload compinit; compinit -u -D; eval "$(cat script)"'),
}


def prepare(no_daemon, shell, directory):
    if not shutil.which(shell):
        pytest.skip(f"{shell} is not installed")
    (directory / "script").write_text(no_daemon.run("completion", shell)[0])
    (directory / "my.sock").touch()
    return {"cwd": directory, "env": {"PATH": os.environ["PATH"], "HOME": str(directory), "TERM": "xterm"}}


@pytest.mark.parametrize("shell", SHELLS)
def test_tab_completes_commands_flags_choices_and_paths(no_daemon, tmp_path, shell):
    place = prepare(no_daemon, shell, tmp_path)
    flags, setup = SHELLS[shell]
    screen, terminal = pty.openpty()
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    with subprocess.Popen([shell, *flags], start_new_session=True, **streams, **place) as process:
        try:
            record = 'peerctl() { echo "$*" >> typed; }; PS1="rea""dy> "'
            os.write(screen, f"{setup}; {record}\n".encode())
            read_screen(screen, b"ready> ")
            for typed in CASES:
                os.write(screen, f"peerctl {typed}\t\n".encode())
            os.write(screen, b"echo fini''shed\n")
            read_screen(screen, b"finished")
        finally:
            process.kill()
            os.close(screen)
            os.close(terminal)
    assert (tmp_path / "typed").read_text().splitlines() == list(CASES.values())


def test_fish_completes_the_same(no_daemon, tmp_path):
    place = prepare(no_daemon, "fish", tmp_path)
    asks = "".join(f"; complete -C {shlex.quote('peerctl ' + typed)}" for typed in CASES)
    script = f"function peerctl; end; cat script | source{asks}"
    offered = subprocess.check_output(
        ["fish", "--no-config", "-c", script], text=True, timeout=PATIENCE, **place
    )
    assert [line.split("\t")[0] for line in offered.splitlines()] == [c.split()[-1] for c in CASES.values()]
