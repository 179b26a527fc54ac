"""Runs peerctl as a real process, the way a shell would."""

import fcntl
import json
import os
import pty
import select
import struct
import subprocess
import sys
import termios

PEERCTL = [sys.executable, "-m", "peerd.cli"]
PATIENCE = 60


class Ctl:
    """peerctl, pointed at one socket."""

    def __init__(self, socket, started):
        self.socket = str(socket)
        self.env = os.environ | {"PEERD_SOCKET": self.socket, "LC_ALL": "C.UTF-8", "TERM": "xterm"}
        self._started = started

    def start(self, *words, env=None, **streams):
        streams = {
            "stdin": subprocess.DEVNULL,
            "stdout": subprocess.PIPE,
            "stderr": subprocess.PIPE,
        } | streams
        process = subprocess.Popen([*PEERCTL, *words], env=self.env | (env or {}), bufsize=0, **streams)
        self._started.append(process)
        return process

    def run(self, *words, input=b"", status=0, **options):
        """Standard output and standard error, once the exit status has been checked."""
        process = self.start(*words, stdin=subprocess.PIPE, **options)
        return finish(process, status, input.encode() if isinstance(input, str) else input)

    def __call__(self, *words, **options):
        """The JSON lines printed."""
        return values(self.run(*words, **options)[0])

    def refused(self, *words, status=2, **options):
        out, err = self.run(*words, status=status, **options)
        assert out == ""
        return err

    def at_terminal(self, *words, columns=80, stream="stdout", status=0, **options):
        """The bytes that a terminal receives."""
        screen, terminal = pty.openpty()
        fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, columns, 0, 0))
        process = self.start(*words, **{stream: terminal}, **options)
        os.close(terminal)
        shown = read_screen(screen)
        os.close(screen)
        finish(process, status)
        return shown


def read_screen(screen, until=None):
    """Reads a terminal until `until` appears, or until the program has gone."""
    shown = b""
    while until is None or until not in shown:
        assert select.select([screen], [], [], PATIENCE)[0], shown
        try:
            shown += os.read(screen, 65536)
        except OSError:
            break
    return shown.replace(b"\r\n", b"\n")


def finish(process, status=0, input=None):
    out, err = (text.decode() if text else "" for text in process.communicate(input, timeout=PATIENCE))
    assert "Traceback" not in err, err
    assert process.returncode == status, err
    return out, err


def values(out):
    return [json.loads(line) for line in out.split("\n")[:-1]]


def next_value(process):
    assert select.select([process.stdout], [], [], PATIENCE)[0], "nothing was printed"
    return json.loads(process.stdout.readline())


def empty(daemon):
    """Removes every tuple from a daemon's space and outbox."""
    with daemon.connect() as wire:
        for lease in wire.call("leases")["leases"]:
            wire.ask("release", lease=lease["lease"])
        for entry in wire.call("outbox")["tuples"]:
            wire.call("reclaim", host=entry["host"], pattern=entry["tuple"], force=True)
        for fields in daemon.tuples():
            wire.ask("in", pattern=[{"$any": True}] * len(fields), timeout=0)
