"""`/metrics`, in Prometheus's text format."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from peerd.api.node import Node
from peerd.version import VERSION

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

# Each sample's value, by its labels as they are written.
Samples = Mapping[str, float]


def _labels(**labels: str) -> str:
    escapes = str.maketrans({"\\": "\\\\", '"': '\\"', "\n": "\\n"})
    return "{" + ",".join(f'{name}="{text.translate(escapes)}"' for name, text in labels.items()) + "}"


def _by(label: str, values: Mapping[str, float]) -> Samples:
    return {_labels(**{label: key}): value for key, value in values.items()}


def _families(node: Node) -> Iterator[tuple[str, str, Samples | float]]:
    """Name, help and samples. A name that ends in `_total` is a counter, and any other a gauge."""
    space, sync, mesh, me = node.space.stats(), node.sync.stats(), node.mesh.counters(), node.mesh.me
    identity = _labels(name=me.name, host_id=me.id, group=me.group, version=VERSION)
    yield "host_info", "This host and its version.", {identity: 1}
    yield "warnings", "Warnings that status reports.", len(node.host.warnings())
    quotas = vars(node.quotas) | {"file_bytes": node.files.library.quota}
    yield "quota", "The bounds set by the --max flags.", _by("resource", quotas)
    yield "tuples", "Tuples in the space.", space["tuples"]
    shared = node.shared.stats()
    yield "shared_tuples", "Replicas of shared tuples, which also count as tuples.", shared["tuples"]
    yield "watches", "Open watches of shared tuples.", shared["watches"]
    yield "tuple_bytes", "Estimated memory of the space and the outbox.", space["bytes"]
    yield "memory_bytes", "The accounts of the memory budget.", _by("account", node.budget.report())
    yield "outbox_tuples", "Tuples that wait for other hosts.", space["outbox"]
    yield "leases", "Leased tuples.", space["leases"]
    yield "waiters", "Takes and reads that wait for a tuple here.", space["waiters"]
    yield "lookups", "Open lookups of this host.", space["lookups"]
    files, moved = node.files.stats(), node.files.counters()
    yield "files", "Whole files on this host.", files["files"]
    yield "file_bytes", "Disk space of files, with that set aside for those that arrive.", files["bytes"]
    yield "files_damaged", "Files with a piece that fails its check.", files["damaged"]
    yield "file_fetches", "Files that are being fetched or looked for.", files["fetches"]
    ways = {"in": moved["received"], "out": moved["sent"]}
    yield "file_transfer_bytes_total", "Bytes of files between hosts.", _by("direction", ways)
    yield "file_bad_pieces_total", "Pieces from other hosts that failed their check.", moved["bad_pieces"]
    yield "agents", "Agents on this host.", sync["agents"]
    yield "agent_groups", "Agent groups with an agent on this host.", sync["groups"]
    yield "events_total", "Rendezvous events.", sync["events"]
    yield "clients", "Connected clients.", len(node.sessions)
    yield "open_requests", "Requests that have no final reply yet.", node.open_calls
    yield "requests_total", "Requests from clients.", _by("op", node.requests)
    yield "peers", "Other hosts that can be reached.", len(node.mesh.hosts)
    yield "links", "Direct links to other hosts.", len(node.mesh.links())
    for unit, what in (("bytes", "Bytes on links."), ("messages", "Messages between hosts.")):
        yield (
            f"mesh_{unit}_total",
            what,
            _by("direction", {way: mesh[f"{unit}_{way}"] for way in ("in", "out")}),
        )
    yield "mesh_relayed_segments_total", "Segments passed on for other hosts.", mesh["segments_relayed"]


def metrics(node: Node) -> str:
    lines = []
    for name, meaning, samples in _families(node):
        kind = "counter" if name.endswith("_total") else "gauge"
        lines += [f"# HELP peerd_{name} {meaning}", f"# TYPE peerd_{name} {kind}"]
        values = samples if isinstance(samples, Mapping) else {"": samples}
        lines += [f"peerd_{name}{labels} {value}" for labels, value in values.items()]
    return "\n".join(lines) + "\n"
