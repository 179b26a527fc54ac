"""Checks what the clients of `job_workload` saw, and what was left, against the promises about jobs."""

import copy
import math
from collections import Counter, defaultdict
from itertools import chain

from tests.simulation.rendezvous_checker import require


def _succeeded(record):
    return record.reply is not None and record.reply["ok"]


class _Job:
    def __init__(self, outages):
        self.outages = outages
        self.calls = defaultdict(list)
        self.places = []

    def done(self, op):
        return list(filter(_succeeded, self.calls[op]))

    def lasts(self, record):
        """False if some host's loss of power or of its disk may have undone the call."""
        end = math.inf if record.end is None else record.end
        return not any(
            it.undone_from < it.time and it.undone_from <= end and record.start <= it.time
            for it in self.outages
        )

    def is_accounted_for(self):
        (out,) = self.calls["out"]
        takes = [take for take in self.done("in") if "lease" not in take.request]
        ends = takes + [cancel for cancel in self.done("jobs.cancel") if cancel.reply["count"]]
        require(
            len(self.places) + sum(map(self.lasts, ends)) <= 1, "a job was doubled", out, self.places, ends
        )
        maybe = any(it.unknown or it.reply.get("missed") for it in self.calls["jobs.cancel"])
        return bool(self.places or ends or maybe or not _succeeded(out) or not self.lasts(out))

    def check_place(self, new_hosts):
        (out,) = self.calls["out"]
        request, origin = out.request, out.who[0]
        for host, event in self.places:
            if event["tuple"][0] != "task" and request.get("reply"):
                require(host == origin, "a job's outcome did not reach its submitter", out, host, event)
            elif "group" in request:
                require(host != origin and host in new_hosts, "a job is not on another member", out, host)
            else:
                require(host == request.get("host", origin), "a job is on the wrong host", out, host)

    def check_results(self):
        request = self.calls["out"][0].request
        results = [event["tuple"] for _, event in self.places if event["tuple"][0] == "done"]
        # Otherwise the job may have died, gone, been on the move or become a new tuple when the ack came.
        stays = request["tuple"][2] and "max_deliveries" not in request and not self.calls["jobs.cancel"]
        stays = stays and all(it.request.get("delay") is None for it in self.calls["release"])
        for ack in self.calls["ack"]:
            if not _succeeded(ack):
                require(ack.unknown or ack.request["out"] != results, "a refused ack stored its result", ack)
            elif "queued" not in ack.reply:
                require(ack.request["out"] == results or not self.lasts(ack), "a result was lost", ack)
            elif stays and not any(it.undone_from < it.time for it in self.outages):
                require(results, "an offline ack was lost", ack, self.places)

    def check_delays(self):
        for hiding in self.done("out") + self.done("release"):
            due = hiding.start + (hiding.request.get("delay") or 0)
            # A host that starts again goes by the date, which may be wrong.
            if self.lasts(hiding) and not any(hiding.start <= it.time <= due for it in self.outages):
                for take in self.done("in"):
                    require(not hiding.end <= take.start <= take.end < due, "a job came early", hiding, take)

    def check_failure(self):
        fatal = [it for it in self.done("release") if it.request.get("dead") and self.lasts(it)]
        for _, event in self.places:
            if event["tuple"][0] == "peerd.dead":
                require("failure" in event, "a job died of no cause", event)
                for release in () if self.calls["jobs.retry"] else fatal:
                    told = {"cause": "released", "host": release.who[0], "error": release.request["error"]}
                    require(event["failure"] == told, "a job died of another cause", event, release)


def leased(reply):
    return [(reply["lease"], reply["tuple"]), *reply.get("more", ())]


def _one_for_each_job(record):
    """A call with `more` or `also` must keep the promises of as many plain ones."""
    request, parts = record.request, []
    if "also" in request:
        for lease, result in zip([request["lease"], *request["also"]], request["out"], strict=True):
            parts.append(copy.copy(record))
            parts[-1].request = request | {"lease": lease, "out": [result]}
    elif _succeeded(record) and "more" in record.reply:
        for lease, fields in leased(record.reply):
            parts.append(copy.copy(record))
            parts[-1].reply = record.reply | {"lease": lease, "tuple": fields}
    return parts or [record]


def _gather(records, found, outages):
    jobs, leases = defaultdict(lambda: _Job(outages)), {}
    for record in chain.from_iterable(map(_one_for_each_job, records)):
        request = record.request
        if request["op"] != "in":
            named = request.get("tuple") or request.get("pattern")
            jobs[named[1] if named else leases[request["lease"]]].calls[request["op"]].append(record)
        elif _succeeded(record):
            leases[record.reply.get("lease")] = record.reply["tuple"][1]
            jobs[record.reply["tuple"][1]].calls["in"].append(record)
    for host, events in found.items():
        for event in events:
            tag, second, *_ = event["tuple"]
            jobs[second[1] if tag == "peerd.dead" else second].places.append((host, event))
    return jobs


def check(records, found, drained, counted, new_hosts, world):
    """For each host, `found` is a last scan and `drained` the takes of its jobs. `counted` is `jobs`."""
    jobs = _gather(records, found, world.outages)
    lost = [job.calls["out"][0] for job in jobs.values() if not job.is_accounted_for()]
    blind = [
        it for it in records if it in world.unread and it.request["op"] == "in" and "lease" not in it.request
    ]
    require(
        len(lost) <= len(blind) and not any(it.request["tuple"][2] for it in lost), "a job was lost", *lost
    )
    for job in jobs.values():
        job.check_place(new_hosts)
        job.check_results()
        job.check_delays()
        job.check_failure()
    for replies in drained.values():
        given = [jobs[reply["tuple"][1]].calls["out"][0].request.get("priority", 0) for reply in replies]
        require(given == [reply.get("priority", 0) for reply in replies], "a job lost its priority", replies)
        require(given == sorted(given, reverse=True), "a lower priority went first", given)
    tags = Counter(event["tuple"][0] for events in found.values() for event in events)
    require(
        (counted["waiting"], counted["dead"]) == (tags["task"], tags["peerd.dead"]), "jobs are miscounted"
    )
    queued = sum("queued" in ack.reply for job in jobs.values() for ack in job.done("ack"))
    counts = {"jobs": len(jobs), "jobs done": tags["done"], "jobs dead": tags["peerd.dead"]}
    joint = sum("also" in it.request and _succeeded(it) for it in records)
    return Counter(counts | {"offline acks": queued, "joint acks": joint})
