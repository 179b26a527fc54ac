"""What a host keeps of the network between starts: its port, and where its peers were.

These are only hints, so a file that cannot be read or written stops nothing.
"""

from __future__ import annotations

import asyncio
import json
import logging
from pathlib import Path

from peerd import limits
from peerd.data.names import printable, read_host_id
from peerd.mesh.hostport import check_address
from peerd.ports import HostId
from peerd.statefile import replace_file

# The rest after each write, which spares an SD card while hosts come and go.
REMEMBERED_PAUSE_SECONDS = 2.0

_FORMAT = 1

log = logging.getLogger("peerd.mesh")


class AddressCache:
    def __init__(self, state_dir: Path) -> None:
        self.port = 0
        self.peers: dict[HostId, list[str]] = {}
        self._path = state_dir / "network.json"
        self._saved = self._encode()
        self._writer: asyncio.Task[None] | None = None
        self._closing = asyncio.Event()
        self._failing = False

    def load(self) -> None:
        try:
            with self._path.open("rb") as file:
                saved = json.loads(file.read(limits.REMEMBERED_BYTES))
            port = saved["port"]
            if saved["format"] != _FORMAT or type(port) is not int or not 0 <= port <= 65535:
                raise ValueError("unknown format")
            peers = {read_host_id(id): list(map(check_address, at)) for id, at in saved["peers"].items()}
        except FileNotFoundError:
            return
        except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
            log.warning(
                "cannot read %s, so earlier peers' addresses are forgotten", printable(str(self._path))
            )
            return
        self.port, self.peers = port, peers
        self._saved = self._encode()

    def add(self, peers: dict[HostId, list[str]]) -> None:
        """Earlier peers stay while there is room: one that is off today may be the only way in tomorrow."""
        taken = {address for addresses in peers.values() for address in addresses}
        earlier = [
            (host, left)
            for host, addresses in self.peers.items()
            if host not in peers and (left := [address for address in addresses if address not in taken])
        ]
        self.peers = dict([*earlier, *sorted(peers.items())][-limits.SAVED_HOSTS :])
        self.save()

    def save(self) -> None:
        """Writes `port` and `peers` soon, off the loop, if they changed."""
        if self._writer is None or self._writer.done():
            self._writer = asyncio.create_task(self._write())

    async def close(self) -> None:
        self._closing.set()
        if self._writer is not None:
            await self._writer

    def _encode(self) -> bytes:
        return json.dumps({"format": _FORMAT, "port": self.port, "peers": self.peers}).encode()

    async def _write(self) -> None:
        while (data := self._encode()) != self._saved:
            try:
                await asyncio.to_thread(replace_file, self._path, data)
            except OSError as error:
                if not self._failing:
                    log.warning("cannot write %s: %s", printable(str(self._path)), error.strerror)
                self._failing = True
                return
            self._saved, self._failing = data, False
            try:
                await asyncio.wait_for(self._closing.wait(), REMEMBERED_PAUSE_SECONDS)
            except TimeoutError:
                continue
