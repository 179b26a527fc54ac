"""Random planning problems, and a brute force that shares no code with the planner."""

import random


def random_problem(seed, count):
    """A profile and the flags to plan it with. It may have ties and libraries, and be impossible."""
    draw = random.Random(seed)
    names = [f"m{n}" for n in range(count)]
    density = draw.choice((0.1, 0.3, 1))
    profile = {
        "modules": {name: {"size": draw.randint(0, 30), "cpu": draw.randint(0, 300)} for name in names},
        "calls": [
            {"from": a, "to": b, "bytes": draw.randint(0, 1000), "count": draw.randint(1, 20)}
            for a in names
            for b in names
            if draw.random() < (0.7 if a == names[0] else density)
        ],
        "ties": [{"modules": draw.choices(names, k=2)} for _ in range(draw.choice((0, 0, 2)))],
        "libraries": {
            f"lib{n}": {"size": draw.randint(1, 30), "modules": draw.choices(names, k=3)}
            for n in range(draw.choice((0, 2)))
        },
    }
    return profile, {
        "memory": draw.randint(20, 20 + 15 * count),
        "weights": (draw.randint(0, 3), draw.randint(0, 30), draw.randint(0, 3)),
        "device": names[: draw.choice((1, 1, 2))],
        "server": names[2:][-1:] * draw.randint(0, 1),
    }


def thesis_problem(seed, count, partners=4):
    """Section 4.6.1 of Umedu's thesis: modules of up to 30 KB, a device of 120 KB, and random traffic.

    It does not say how dense the traffic is or what is pinned. Here each module calls about `partners`
    others. Three stay on the device and call three times as many, as a user interface would.
    """
    draw = random.Random(seed)
    names = [f"m{n}" for n in range(count)]
    profile = {
        "modules": {name: {"size": draw.randint(1, 30_000)} for name in names},
        "calls": [
            {
                "from": a,
                "to": b,
                "bytes": round(10 ** draw.uniform(2, 5 if a in names[:3] else 4.3)),
                "count": 1,
            }
            for a in names
            for b in names
            if a != b and draw.random() < partners * (3 if a in names[:3] else 1) / count
        ],
    }
    return profile, {"memory": 120_000, "weights": (1, 0, 0), "device": names[:3], "server": []}


def cost_of(profile, flags, device):
    """None if the split breaks a rule."""
    modules, (per_byte, per_call, per_cpu) = profile["modules"], flags["weights"]
    memory = sum(modules[name]["size"] for name in device)
    memory += sum(
        lib["size"] for lib in profile.get("libraries", {}).values() if device & set(lib["modules"])
    )
    if memory > flags["memory"] or not device >= set(flags["device"]) or device & set(flags["server"]):
        return None
    if any(len({name in device for name in tie["modules"]}) > 1 for tie in profile.get("ties", ())):
        return None
    across = (call for call in profile["calls"] if (call["from"] in device) != (call["to"] in device))
    traffic = sum(per_byte * call["bytes"] + per_call * call["count"] for call in across)
    return traffic + per_cpu * sum(modules[name].get("cpu", 0) for name in device)


def brute_force(profile, flags):
    """The least cost over every subset of the modules, or None. A subset is a bit mask into each list."""
    names = list(profile["modules"])
    per_byte, per_call, per_cpu = flags["weights"]
    between = {(a, b): 0 for a in names for b in names}
    for call in profile["calls"]:
        if call["from"] != call["to"]:
            for pair in ((call["from"], call["to"]), (call["to"], call["from"])):
                between[pair] += per_byte * call["bytes"] + per_call * call["count"]
    costs, sizes = [0], [0]
    for number, name in enumerate(names):
        module = profile["modules"][name]
        added = [per_cpu * module.get("cpu", 0) + sum(between[name, other] for other in names)]
        for other in names[:number]:
            added += [cost - 2 * between[name, other] for cost in added]
        costs += [before + more for before, more in zip(costs, added, strict=True)]
        sizes += [size + module["size"] for size in sizes]
    needed, barred = (sum(1 << names.index(name) for name in flags[side]) for side in ("device", "server"))
    possible = [
        mask
        for mask, size in enumerate(sizes)
        if size <= flags["memory"] and mask & needed == needed and not mask & barred
    ]
    for mask in sorted(possible, key=costs.__getitem__):
        if cost_of(profile, flags, {name for bit, name in enumerate(names) if mask >> bit & 1}) is not None:
            return costs[mask]
    return None
