"""What `doctor` can check with no daemon to ask: whether one could start. It writes and sends nothing."""

from __future__ import annotations

import os
import shlex
import shutil
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from peerd.cli.commands.doctor.findings import NO_NETWORK, NOTE, OK, PROBLEM, Finding, room, secrecy
from peerd.daemon.memory_bound import misfit
from peerd.daemon.settings import Settings, read_settings
from peerd.daemon.state_directory import faults
from peerd.errors import PeerdError
from peerd.memory import allowed_bytes
from peerd.mesh.identity.keys import Identity, read_token_file
from peerd.mesh.interfaces import list_interfaces
from peerd.statefile import lack_of_inodes
from peerd.store.sqlite import schema
from peerd.store.sqlite.files import Files
from peerd.store.sqlite.pages import Image


def examine(state_dir: str | None) -> Iterator[Finding]:
    try:
        settings = read_settings([], os.environ)
    except PeerdError as error:
        settings = Settings()
        yield Finding("settings", PROBLEM, error.message)
    else:
        yield Finding("settings", OK, f"{settings.config} is valid" if settings.config else "no config file")
    directory = Path(state_dir or settings.state_dir).absolute()
    if warning := misfit(settings.quotas().bytes, allowed_bytes()):
        yield Finding("settings", PROBLEM, warning)
    found = faults(directory)
    for fault in found:
        yield Finding("store", PROBLEM, f"{fault}, or choose another --state-dir")
    try:
        yield from _store(directory)
        yield from _owners(directory)
        yield from _keys(directory)
    except OSError as error:
        if not found:
            trouble = f"cannot use {error.filename or directory}: {error.strerror}"
            yield Finding("store", PROBLEM, f"{trouble}; check the path, or choose another --state-dir")
    yield from _key_file(settings.key_file)
    yield from _network(settings)
    yield Finding("peers", NOTE, "not checked, because only a running daemon knows them")


def _store(directory: Path) -> Iterator[Finding]:
    nearest = next(each for each in (directory, *directory.parents) if each.exists())
    if not nearest.is_dir():
        raise OSError(0, "it is not a directory", str(nearest))
    if full := lack_of_inodes(nearest):
        yield Finding("store", PROBLEM, f"no file can be made in {nearest}: {full}")
    yield from room(str(nearest), shutil.disk_usage(nearest).free)
    files = Files(directory)
    if not files.database.exists():
        yield Finding("store", OK, f"{directory} has no store yet; peerd makes one when it starts")
        return
    with closing(Image(files.database)) as image:
        header, gap = image.header(), image.log_headless or image.stranded
    if header is not None and header.application != schema.APPLICATION_ID:
        trouble = "is another program's database; move it away, or choose another --state-dir"
    elif header is not None and header.format > schema.current_format():
        trouble = "was written by a newer peerd; upgrade peerd, or choose another --state-dir"
    elif header is None or gap:
        trouble = "is damaged; start peerd, which keeps what can be read and sets the file aside"
    else:
        trouble = ""
    sound = "has a sound header; peerd checks the rest when it starts"
    yield Finding("store", PROBLEM if trouble else OK, f"{files.database} {trouble or sound}")
    for copy in files.damaged():
        yield Finding(
            "store",
            PROBLEM,
            "the store was once damaged, and tuples may be missing; when you have checked them, delete "
            f"the old file with `rm {shlex.quote(str(copy))}`",
        )


def _owners(directory: Path) -> Iterator[Finding]:
    """Root may use any file, so it must look for those that the directory's owner may not."""
    if os.geteuid() != 0 or not directory.is_dir() or (owner := directory.stat().st_uid) == 0:
        return
    if strays := sorted(
        file.name for file in directory.iterdir() if file.is_file() and file.stat().st_uid != owner
    ):
        yield Finding(
            "store",
            PROBLEM,
            f"the owner of {directory} (uid {owner}) does not own {', '.join(strays[:8])}, as happens when "
            f"peerd is once run as root; run `chown -R {owner} {shlex.quote(str(directory))}`",
        )


def _keys(directory: Path) -> Iterator[Finding]:
    if not (directory / "identity.pem").exists():
        yield Finding("keys", OK, "this host has no key yet; peerd makes one when it starts")
        return
    try:
        yield Finding("keys", OK, f"this host's id is {Identity(directory).id}")
    except PeerdError as error:
        yield Finding("keys", PROBLEM, error.message)
    yield from secrecy(str(directory))


def _key_file(file: Path | None) -> Iterator[Finding]:
    if file is not None:
        try:
            read_token_file(file)
        except PeerdError as error:
            yield Finding("keys", PROBLEM, error.message)


def _network(settings: Settings) -> Iterator[Finding]:
    interfaces = list_interfaces()
    for name in settings.interface:
        if all(each.name != name for each in interfaces):
            missing = f"--interface {name} is missing, down or without an address; `ip address` lists them"
            yield Finding("interfaces", PROBLEM, missing)
    outward = [each for each in interfaces if not each.loopback]
    if not outward:
        yield Finding("interfaces", PROBLEM, NO_NETWORK)
        return
    yield Finding("interfaces", OK, ", ".join(f"{each.name} ({each.ips[0]})" for each in outward))
    if able := ", ".join(each.name for each in outward if each.multicast):
        yield Finding(
            "multicast", OK, f"switched on for {able}; only a daemon can tell whether it gets through"
        )
    else:
        yield Finding("multicast", NOTE, "no interface can multicast; start peerd with --peer HOST:PORT")
