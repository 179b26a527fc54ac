import contextlib
import itertools
import os
import subprocess
import sys

import pytest

from tests.cli.shell import finish, values
from tests.support.browser import browser, chromium  # noqa: F401
from tests.support.daemons import Daemons, wait_for

_rooms = itertools.count()


@pytest.fixture(scope="package")
def hosts():
    """Three in a chain, so that a and c meet through a relay."""
    with Daemons() as daemons:
        yield daemons.chain("a", "b", "c")


class Command:
    """A running `peerctl video`."""

    def __init__(self, daemon, words, log, env, **streams):
        self._log = log
        command = [sys.executable, "-m", "peerd.cli", "--socket", daemon.socket, "video", *words]
        streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE} | streams
        with open(log, "wb") as stderr:
            self.process = subprocess.Popen(list(map(str, command)), stderr=stderr, env=env, **streams)

    @property
    def notes(self):
        return self._log.read_text()

    def says(self, text, times=1):
        def said():
            running = self.process.poll() is None
            found = self.notes.count(text) >= times
            assert found or running, self.notes
            return found

        wait_for(said, what=repr(text))
        return self

    def ends(self, status=0, input=None):
        """The JSON lines that it printed."""
        try:
            out, _ = finish(self.process, status, input)
        finally:
            print(self.notes)
        assert "Traceback" not in self.notes
        return values(out)

    def refuses(self, status):
        assert self.ends(status) == []
        return self.notes


class Room:
    """A room of one test's own."""

    def __init__(self, directory):
        self.name = f"room {next(_rooms)}"
        self.started = []
        self._directory = directory

    def run(self, daemon, *words, env=None, **streams):
        log = self._directory / f"notes{len(self.started)}"
        self.started.append(Command(daemon, words, log, os.environ | (env or {}), **streams))
        return self.started[-1]

    def send(self, daemon, source, *words, **options):
        return self.run(daemon, "send", self.name, "--source", source, *words, **options)

    def record(self, daemon, suffix=".mkv", *words):
        path = self._directory / f"recording{len(self.started)}{suffix}"
        command = self.run(daemon, "watch", self.name, "--output", path, *words)
        command.path = path
        return command


@pytest.fixture
def room(tmp_path):
    made = Room(tmp_path)
    yield made
    for command in made.started:
        with contextlib.suppress(BrokenPipeError), command.process:
            command.process.kill()


@pytest.fixture(scope="package")
def long_clip(tmp_path_factory):
    """Half a minute with a tone, for tests that stop the speaker themselves."""
    from tests.video.media import write_clip

    return write_clip(tmp_path_factory.mktemp("clips") / "long.mkv", 1000, sound=True)
