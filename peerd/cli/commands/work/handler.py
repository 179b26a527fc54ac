"""Does one job with the command: its files, its run and its result."""

from __future__ import annotations

import contextlib
import os
import time
from argparse import Namespace
from contextlib import AbstractContextManager

from peerd.cli import output
from peerd.cli.commands.work.process import Command, launch
from peerd.cli.commands.work.result import result_of
from peerd.client.jobs.attachments import Attachments
from peerd.client.jobs.folders import Folders
from peerd.client.jobs.job import Failed, Job, Stopped
from peerd.client.jobs.keeper import Spawner
from peerd.client.renewal import LEASE_RETRY_SECONDS
from peerd.data.patterns import Pattern
from peerd.data.values import Value, brief, read_tuple, same
from peerd.errors import BadRequest, TooLarge

_FILES, _OUTPUT = "files", "output"


class CommandHandler:
    """Make it before any thread."""

    def __init__(self, args: Namespace, pattern: Pattern) -> None:
        self._args, self._pattern = args, pattern
        self._told: set[str] = set()
        self._folders = Folders()
        self._attachments = Attachments(args.socket)
        self._spawner = Spawner(self._launch, self._folders.close)

    def close(self) -> None:
        self._spawner.close()

    def _launch(self, descriptors: list[int], folder: str) -> AbstractContextManager[int]:
        env = {name: text for name, text in os.environ.items() if name not in ("PEERD_FILES", "PEERD_OUTPUT")}
        if self._args.socket:
            env["PEERD_SOCKET"] = os.path.abspath(self._args.socket)
        if folder:
            env["PEERD_FILES"] = self._folders.path(folder, _FILES)
            env["PEERD_OUTPUT"] = self._folders.path(folder, _OUTPUT)
        return launch(self._args.command, env, descriptors)

    def _warn_once(self, kind: str, message: str) -> None:
        if kind not in self._told:
            self._told.add(kind)
            output.note(message)

    def __call__(self, job: Job) -> list[list[Value]]:
        folder = self._make_folder()
        try:
            self._attachments.save(job.fields, self._folders.path(folder, _FILES) if folder else None)
            printed = self._run(job, folder)
            if self._args.no_result:
                return []
            files = self._attachments.put(self._folders.path(folder, _OUTPUT)) if folder else []
        finally:
            if folder:
                self._folders.remove(folder)
        return self._results(job, printed, files)

    def _make_folder(self) -> str:
        """Empty if there is nowhere to write, which a job without files need not mind."""
        try:
            folder = self._folders.make()
            for inner in (_FILES, _OUTPUT):
                os.mkdir(self._folders.path(folder, inner))
        except OSError as error:
            self._warn_once("folder", f"jobs get no $PEERD_FILES or $PEERD_OUTPUT: {error}; set TMPDIR")
            return ""
        return folder

    def _run(self, job: Job, folder: str) -> bytes:
        job.check()
        words, cause = self._args.command, None
        try:
            command = Command(self._spawner, folder, job, captured=not self._args.no_result)
            with contextlib.closing(command):
                cause = _follow(job, command)
        except OSError as error:
            raise BadRequest(
                f"cannot run {brief(words[0])}: {error.strerror}; if it is a script, check its #! line"
            ) from None
        if cause is not None:
            raise command.failure(cause)
        # A service manager signals the command and the worker together, in either order.
        if command.was_told_to_stop and not job.is_stopped:
            time.sleep(LEASE_RETRY_SECONDS)
        if command.status and job.is_stopped:
            raise Stopped
        return command.output()

    def _results(self, job: Job, printed: bytes, files: list[Value]) -> list[list[Value]]:
        result = result_of(job.fields, printed, self._args.result, files)
        if result is None:
            return []
        try:
            values = read_tuple(result.wire)[0]
        except TooLarge as error:
            raise Failed(
                f"its result, which includes the job, cannot be stored: {error.message}; "
                "print a JSON list, or write a file in $PEERD_OUTPUT",
                final=True,
            ) from None
        if result.is_wrapped and self._pattern.matches(values):
            raise BadRequest("results would match the pattern and be taken as jobs; narrow the pattern")
        if same(result.wire, job.fields):
            self._warn_once(
                "echo",
                f"the command printed job {job.label} itself, which is stored and so runs again and again; "
                "print something else, or use --result TAG or --no-result",
            )
        return [result.wire]


def _follow(job: Job, command: Command) -> str | None:
    """Waits for the command's end. If it had to be ended for taking too long, returns the cause."""
    try:
        while not command.advance():
            if command.status is None:
                job.check()
    except (Stopped, Failed) as error:
        command.end()
        if isinstance(error, Stopped):
            raise
        return error.cause
    return None
