"""Wires a node to the real clock, disk, network and socket, and runs it until it is told to stop."""

from __future__ import annotations

import asyncio
import contextlib
import hashlib
import logging
import random
import signal
from collections.abc import Callable
from dataclasses import fields
from typing import Any

from peerd import limits
from peerd.api.host_ops import starting_group
from peerd.api.http.access import TOKEN_FILE, load_token
from peerd.api.node import Node
from peerd.daemon.clock import LoopClock
from peerd.daemon.collector import Collector
from peerd.daemon.guests import Guests, welcome_guests
from peerd.daemon.keepalive import KeepaliveThread
from peerd.daemon.memory_bound import bound_bytes, misfit
from peerd.daemon.server import Server
from peerd.daemon.settings import Settings
from peerd.daemon.socket_file import SocketFile
from peerd.daemon.state_directory import FILES_FOLDER, USED_KEY_FILE, faults, make_state_directory
from peerd.daemon.systemd import Notifier
from peerd.daemon.web import Web
from peerd.data.names import printable
from peerd.errors import Denied, PeerdError
from peerd.files.directory import ThreadedDisk
from peerd.memory import allowed_bytes
from peerd.mesh.driver import Network
from peerd.mesh.identity.credentials import GUEST
from peerd.mesh.identity.keys import Identity, has_identity, read_token_file
from peerd.mesh.keyring import ProcessKeyring
from peerd.mesh.protocol.mesh import Mesh
from peerd.statefile import replace_file
from peerd.store.sqlite.store import SqliteStore
from peerd.version import VERSION

_log = logging.getLogger(__name__)

_RELOADABLE = ("group", "peer", "key_file", "log_level", "config", "file_linger")
# Tuples and requests of this much add only a few milliseconds to a collection of everything.
_LITTLE_BYTES = 2 * limits.MIB
# So do this many channels and agents, which no account shows.
_LITTLE_RECORDS = 256


class Daemon:
    """Also the node's `Platform`."""

    def __init__(
        self, settings: Settings, read_again: Callable[[], Settings], socket_file: SocketFile
    ) -> None:
        self._settings = settings
        self._read_again = read_again
        self._socket_file = socket_file
        self._notifier = Notifier()

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        stop = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, stop.set)
        async with contextlib.AsyncExitStack() as stack:
            await self._start(stack)
            loop.add_signal_handler(signal.SIGHUP, self._reload)
            self._announce()
            self._beat()
            await stop.wait()
            self._notifier.stopping()
        _log.info("stopped")

    async def _start(self, stack: contextlib.AsyncExitStack) -> None:
        settings, loop = self._settings, asyncio.get_running_loop()
        self._notifier.starting(printable(f"reading the store in {settings.state_dir}"))
        token = None if settings.key_file is None else read_token_file(settings.key_file)
        make_state_directory(settings.state_dir)

        clock = self._clock = LoopClock(loop)
        self._keepalive_thread = KeepaliveThread()
        stack.callback(self._keepalive_thread.close)
        self._store = SqliteStore(
            settings.state_dir,
            clock,
            fsync=settings.fsync,
            post=loop.call_soon_threadsafe,
            blocking=self._keepalive_thread,
        )
        stack.callback(self._store.close)
        self._identity = Identity(settings.state_dir, None if has_identity(settings.state_dir) else token)
        self._apply_key_file(token)
        for fault in faults(settings.state_dir):
            _log.warning("%s", fault)
        self._network = Network(
            self._identity,
            settings.state_dir,
            listen=settings.listen,
            peers=settings.peer,
            discovery=not settings.no_discovery,
            interfaces=settings.interface,
        )
        self.carriers = self._network
        self.keyring = ProcessKeyring(self._identity, clock, self._network.load_keys)
        stack.callback(self.keyring.close)
        quotas, chance = settings.quotas(), random.Random()
        group = starting_group(self._store, settings.group)
        mesh = self._mesh = Mesh(
            self._identity.id,
            settings.name,
            group,
            clock,
            chance,
            self._network,
            quotas,
            link_timeout=settings.link_timeout,
            is_guest=self._identity.standing.credential.role == GUEST,
        )
        self._disk = ThreadedDisk(settings.state_dir / FILES_FOLDER, loop.call_soon_threadsafe, clock.abort)
        stack.callback(self._disk.close)
        try:
            self._node = Node(mesh, self._store, self._disk, clock, chance, quotas, self, settings.group)
        except PeerdError:
            raise
        except Exception:
            clock.abort()
        self._check_memory()
        self._limit_files(settings)
        if settings.accept_agents:
            welcome_guests(self._node)
        stack.push_async_callback(self._network.close)
        self._node.members.start()
        stack.callback(self._node.members.stop)
        await self._network.start(mesh)
        self._keepalive_thread.keepalive = self._keepalive
        self._web = Web(self._node, settings.http_origin)
        if settings.http is not None:
            self._web.listen(settings.http, load_token(settings.state_dir))
        self._server = Server(self._node, self._socket_file.listen(), self._web)
        long_tuples = self._node.space.accounting.stored_long
        stack.callback(
            Collector(
                clock, loop.call_soon_threadsafe, self._holds_little, self._bound_bytes, long_tuples
            ).close
        )
        stack.push_async_callback(self._see_clients_out)
        if settings.accept_agents:
            stack.push_async_callback(Guests(settings).close)

    def _check_memory(self) -> None:
        self._misfit = misfit(self._node.quotas.bytes, allowed_bytes())
        if self._misfit is not None:
            _log.warning("%s", self._misfit)

    def _limit_files(self, settings: Settings) -> None:
        library = self._node.files.library
        library.set_linger(settings.file_linger)
        with contextlib.suppress(OSError):
            # What files take already counts as free, so that a restart does not shrink their quota.
            library.quota = settings.max_file_bytes or (self._disk.folder.free_bytes() + library.used) // 2

    def _bound_bytes(self) -> int:
        return bound_bytes(self._node.quotas.bytes)

    def _holds_little(self) -> bool:
        node = self._node
        if sum(node.budget.report().values()) - node.budget.heap.used >= _LITTLE_BYTES:
            return False
        return node.channels.stats()["channels"] + node.sync.stats()["agents"] < _LITTLE_RECORDS

    async def _see_clients_out(self) -> None:
        """Closes the clients first, so that their tuples go back and their agents say goodbye."""
        self._server.close()
        self._node.shared.stopping()
        synced = asyncio.Event()
        self._clock.call_later(limits.STOP_GRACE_SECONDS, lambda: self._store.sync(synced.set))
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(synced.wait(), limits.STOP_SYNC_SECONDS)

    def _announce(self) -> None:
        me = self._mesh.me
        status = printable(f"{me.name} ({me.id}) in group {me.group}, listening on {', '.join(self.listen)}")
        _log.info("peerd %s is ready: %s, socket %s", VERSION, status, self._settings.socket)
        if self._web.address is not None:
            token_file = self._settings.state_dir / TOKEN_FILE
            _log.info("serving http://%s/ to those who have the token in %s", self._web.address, token_file)
        self._notifier.ready(status)

    def _beat(self) -> None:
        if self._notifier.beat_seconds is not None:
            self._notifier.alive()
            self._clock.call_later(self._notifier.beat_seconds, self._beat)

    def _keepalive(self) -> None:
        # A restart would not cure a slow disk.
        self._mesh.keepalive()
        self._notifier.alive()

    def _apply_key_file(self, token: str | None) -> bool:
        """Each token in the file is used once, so that a restart does not undo a later `join` or `rekey`."""
        if token is None:
            return False
        note = self._settings.state_dir / USED_KEY_FILE
        digest = hashlib.sha256(f"{self._identity.id} {token}".encode()).hexdigest().encode()
        with contextlib.suppress(OSError):
            if note.read_bytes() == digest:
                if self._identity.token != token:
                    _log.info("the key file was used before, and `join`, `rekey` or `expel` has overruled it")
                return False
        try:
            changed = self._identity.join(token)
        except Denied:
            _log.warning("the key file is ignored, since its token was replaced when a host was expelled")
            changed = False
        with contextlib.suppress(OSError):
            replace_file(note, digest)
        return changed

    def _reload(self) -> None:
        self._notifier.reloading()
        try:
            self._adopt(self._read_again())
        except PeerdError as error:
            _log.error("the settings were not reloaded: %s", error.message)
        self._notifier.ready("running")

    def _adopt(self, new: Settings) -> None:
        old = self._settings
        token = None if new.key_file is None else read_token_file(new.key_file)
        with self._keepalive_thread:
            rekeyed = self._apply_key_file(token)
        if rekeyed:
            self._node.members.moved()
        for address in old.peer:
            if address not in new.peer:
                self._mesh.remove_peer(address)
        for address in new.peer:
            if address not in old.peer:
                self._mesh.add_peer(address)
        if new.group != old.group:
            self._node.host.configure_group(new.group)
        vars(self._node.quotas).update(vars(new.quotas()))
        self._check_memory()
        with self._keepalive_thread:
            self._limit_files(new)
        logging.getLogger("peerd").setLevel(new.log_level.upper())
        for name in (field.name for field in fields(new)):
            if name in _RELOADABLE or name.startswith("max_"):
                setattr(old, name, getattr(new, name))
            elif getattr(old, name) != getattr(new, name):
                _log.warning("the new %s takes effect at the next start", name.replace("_", "-"))
        _log.info("reloaded the settings")

    # Platform

    @property
    def listen(self) -> list[str]:
        return self._network.listen

    def change_key(self, token: str | None) -> bool:
        with self._keepalive_thread:
            if token is not None:
                return self._identity.join(token)
            self._identity.rekey()
        return True

    def warnings(self) -> list[str]:
        with self._keepalive_thread:
            found = faults(self._settings.state_dir)
        return [*found, *filter(None, [self._misfit]), *self._network.warnings()]

    def report(self) -> dict[str, Any]:
        return {"store": self._store.report(), "network": self._network.report(), "http": self._web.address}
