"""What `doctor` makes of a running daemon's `status`, `inspect` and `peers`."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator

from peerd.cli.commands.doctor.findings import NO_NETWORK, NOTE, OK, PROBLEM, Finding, room, secrecy
from peerd.cli.output import counted
from peerd.client.connection.plain import Message
from peerd.data.files import amount
from peerd.limits import MIB
from peerd.version import VERSION

# A sync that takes longer is felt by every `out` under `--fsync always`.
DOCTOR_SLOW_SYNC_SECONDS = 1.0
# The share of a quota at which it is pointed out.
DOCTOR_NEARLY_FULL = 0.9

# The check that each of the daemon's warnings is listed under. Any other goes under `peers`.
_SUBJECTS = {
    "settings": r"^--max-bytes",
    "store": r"^the (store|state|disk|date)|^new tuples|^a copying lookup",
    "files": r"^files",
    "keys": r"another mesh key|the same key|^this host was (expelled|left out)|^the mesh's token",
    "interfaces": r"^--interface|^discovery runs on",
    "multicast": r"^multicast|^discovery",
}


def examine(status: Message, facts: Message, peers: list[Message]) -> list[Finding]:
    return [
        *_socket(status),
        *map(_warning, status["warnings"]),
        *_store(status, facts["store"]),
        *_files(status),
        *_interfaces(facts["network"]),
        *_multicast(facts["network"]),
        Finding("keys", OK, f"this host's id is {status['host_id']}, and no wrong or cloned key was seen"),
        *secrecy(os.path.dirname(facts["store"]["path"])),
        *_pinned(facts, status["warnings"]),
        *_peers(facts, peers, status["host_id"]),
    ]


def undecided(facts: Message) -> bool:
    """True while some `--peer` has neither worked nor failed."""
    return any(dial["reason"] is None for dial in _unlinked(facts))


def _unlinked(facts: Message) -> list[Message]:
    servers = [server["address"] for server in facts["network"].get("nats", [])]
    return [
        dial
        for dial in facts["dials"]
        if dial["pinned"] and dial["state"] not in ("linked", "self") and dial["address"] not in servers
    ]


def _some(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def _warning(text: str) -> Finding:
    check = next((check for check, words in _SUBJECTS.items() if re.search(words, text)), "peers")
    return Finding(check, PROBLEM, text)


def _socket(status: Message) -> Iterator[Finding]:
    answers = f"the daemon {status['name']} answers, and is peerd {status['version']}"
    if status["version"] == VERSION:
        yield Finding("socket", OK, answers)
    else:
        yield Finding("socket", NOTE, f"{answers}, but peerctl is {VERSION}; after an upgrade, restart it")


def _store(status: Message, store: Message) -> Iterator[Finding]:
    free = store["free_bytes"]
    held = counted(status["tuples"], "tuple")
    yield Finding("store", OK, f"{held}; {store['path']} can be written, with {free / MIB:.0f} MiB free")
    yield from room(os.path.dirname(store["path"]), free)
    if (store["sync_seconds"] or 0) > DOCTOR_SLOW_SYNC_SECONDS:
        slow = f"the disk took {store['sync_seconds']:.1f} seconds to sync"
        yield Finding("store", NOTE, f"{slow}; if that is usual, put --state-dir on a faster one")
    # The keys of taken tuples fill the same budget. A daemon of 0.1.0 does not report them.
    held = status["bytes"] + status.get("memory", {}).get("keys", 0)
    for quota, used in (("tuples", status["tuples"] + status["outbox"]), ("bytes", held)):
        if (share := used / status["limits"][quota]) >= DOCTOR_NEARLY_FULL:
            yield Finding(
                "store",
                PROBLEM if share >= 1 else NOTE,
                f"the space is at {share:.0%} of --max-{quota}, and past it `out` is refused; take tuples "
                f"out, give new ones a --ttl, or start peerd with a higher --max-{quota}",
            )


def _files(status: Message) -> Iterator[Finding]:
    # A daemon of 0.1.0 has none.
    if "files" not in status:
        return
    used, quota = status["file_bytes"], status["limits"]["file_bytes"]
    held = f"{counted(status['files'], 'file')}, in {amount(used)} of at most {amount(quota)}"
    if used < DOCTOR_NEARLY_FULL * quota:
        yield Finding("files", OK, held)
    else:
        advice = "take their tuples, remove some (`peerctl file list`), or raise --max-file-bytes"
        yield Finding("files", NOTE if used < quota else PROBLEM, f"{held}; {advice}")


def _interfaces(network: Message) -> Iterator[Finding]:
    listen = ", ".join(network["listen"])
    outward = [each for each in network["interfaces"] if not any(map(_is_loopback, each["addresses"]))]
    if all(map(_is_loopback, network["listen"])):
        yield Finding(
            "interfaces",
            NOTE,
            f"the daemon listens only on {listen}, so other devices cannot dial it; to let them, start "
            "it without --listen",
        )
    elif not outward:
        yield Finding("interfaces", PROBLEM, NO_NETWORK)
    else:
        names = _some([f"{each['name']} ({each['addresses'][0].partition('/')[0]})" for each in outward])
        yield Finding("interfaces", OK, f"{names}; listening on {listen}")


def _is_loopback(address: str) -> bool:
    return address.startswith(("127.", "::1/", "[::1]"))


def _multicast(network: Message) -> Iterator[Finding]:
    used = _some([each["name"] for each in network["interfaces"] if each["multicast"] == "on"])
    if not network["discovery"]:
        yield Finding("multicast", NOTE, "discovery is off (--no-discovery), so hosts meet only by --peer")
    elif network["heard"]:
        yield Finding("multicast", OK, f"discovery hears {counted(len(network['heard']), 'host')} on {used}")
    elif not network["multicast_blocked"]:
        yield Finding(
            "multicast",
            NOTE,
            f"discovery hears no other peerd on {used or 'any interface'}. If one runs on this network, "
            "multicast is blocked, as it often is on guest Wi-Fi: start peerd with --peer and that "
            "host's address",
        )


def _pinned(facts: Message, warnings: list[str]) -> Iterator[Finding]:
    for dial in _unlinked(facts):
        reason = dial["reason"] or "no answer yet; run `peerctl doctor` again in a moment"
        if not ("another mesh key" in reason and any(dial["address"] in text for text in warnings)):
            yield Finding("peers", PROBLEM, f"--peer {dial['address']} has no link: {reason}")
    for server in facts["network"].get("nats", []):
        if not server["hosts"]:
            yield Finding(
                "peers",
                NOTE,
                f"{server['address']} is connected, but no other host of this mesh is there. Each needs "
                "that --peer, and the same token: compare `peerctl invite` on both",
            )


def _peers(facts: Message, peers: list[Message], me: str) -> Iterator[Finding]:
    reached = {me, *(peer["id"] for peer in peers)}
    members = {host["id"] for host in facts["network"]["heard"] if host["member"]} - reached
    failing = {dial["host"]: dial for dial in facts["dials"] if dial["host"] in members and dial["reason"]}
    for dial in list(failing.values())[:5]:
        yield Finding(
            "peers",
            # Among hosts that come and go, it has most likely just gone.
            NOTE if peers else PROBLEM,
            f"a member was heard at {dial['address']}, but has no link: {dial['reason']}. If it is still "
            "on, allow its TCP port in its firewall",
        )
    if peers:
        names = _some([peer["name"] for peer in peers])
        yield Finding("peers", NOTE if failing else OK, f"{counted(len(peers), 'host')} in reach: {names}")
    elif not failing and not any(dial["pinned"] for dial in facts["dials"]):
        yield Finding(
            "peers",
            NOTE,
            "no other host is in reach. To add one, run `peerctl pair` or `peerctl invite` here, then "
            "`peerctl join` there",
        )
    else:
        yield Finding("peers", NOTE, "no other host is in reach")
