"""What `serve` and `run` need from a plan file."""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from typing import Any

from peerd import BadRequest
from peerd_offload.documents import expect, texts

SCRIPT = "__main__"


@dataclass(frozen=True)
class Plan:
    device: list[str]
    server: list[str]
    # Put on the server by the user, and so allowed the server's own files and settings.
    pinned: list[str]
    packages: list[str]
    versions: dict[str, str]

    @property
    def label(self) -> str:
        """Lets a device pass over the servers of other plans. The two sides then compare in full."""
        return f"{zlib.crc32(repr((self.device, self.server)).encode()):08x}"


def parse(document: Any) -> Plan:
    top = expect(document, dict, "the plan")
    if "device" not in top or "server" not in top:
        raise BadRequest('a plan has "device" and "server"; make one with `peerctl offload plan -o PLAN`')
    device, server = texts(top["device"], '"device"'), texts(top["server"], '"server"')
    for name in server:
        if name in device:
            raise BadRequest(f"{name} is on both sides; keep it on one")
        if name == SCRIPT:
            raise BadRequest(f"{SCRIPT} is the script, which runs on the device")
    for name in device + server:
        if not all(name.split(".")) or "/" in name or "\0" in name:
            raise BadRequest(f"{name!r} is not the name of a module")
    pinned = expect(top.get("pinned", {}), dict, '"pinned"')
    versions = expect(top.get("versions", {}), dict, '"versions"')
    texts(list(versions.values()), '"versions"')
    return Plan(
        sorted({SCRIPT, *device}),
        sorted(set(server)),
        texts(pinned.get("server", []), '"server" of "pinned"'),
        texts(top.get("packages", []), '"packages"'),
        versions,
    )
