"""A plan as tables for a person."""

from __future__ import annotations

from typing import Any

from peerd.plugin import say, table
from peerd_offload.profiles import Profile

_METHODS = {"search": "a full search", "anneal": "annealing", "exact": "the exact solver"}


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 or value == int(value) else f"{value:.3g}"


def saving(plan: dict[str, Any], key: str) -> str:
    whole = plan["whole"][key]
    return f"{1 - (plan['predicted'] | {'cost': plan['cost']})[key] / whole:.1%}" if whole else "-"


def show(profile: Profile, plan: dict[str, Any]) -> None:
    table(
        ("MODULE", "SIDE", "MEMORY", "CPU", "NOTE"),
        [
            (name, side, number(module.size), number(module.cpu), _note(profile, plan, name))
            for side in ("device", "server")
            for name in plan[side]
            for module in [profile.modules[name]]
        ],
    )
    say()
    whole, split = plan["whole"], plan["predicted"]
    table(
        ("PREDICTED", "WHOLE", "SPLIT", "SAVING"),
        [
            (
                "memory on the device",
                number(whole["memory"]),
                number(split["memory"]),
                saving(plan, "memory"),
            ),
            ("CPU on the device", number(whole["cpu"]), number(split["cpu"]), saving(plan, "cpu")),
            ("bytes across", 0, number(split["bytes"]), ""),
            ("calls across", 0, number(split["calls"]), ""),
            ("cost", number(whole["cost"]), number(plan["cost"]), saving(plan, "cost")),
        ],
    )
    say()
    say(f"Found by {_METHODS[plan['method']]}. {_verdict(plan['gap'])}")


def _verdict(gap: float | None) -> str:
    if gap is None:
        return "A cheaper split may exist; --method exact looks for one."
    if gap:
        return f"Time ran out with a gap of {gap:.2%}; a longer --time-limit narrows it."
    return "No split costs less."


def _note(profile: Profile, plan: dict[str, Any], name: str) -> str:
    pinned = name in plan["pinned"]["device"] or name in plan["pinned"]["server"]
    tied = [b if a == name else a for a, b in profile.ties if name in (a, b)]
    more = f" and {len(tied) - 3} more" if len(tied) > 3 else ""
    notes = ["pinned" * pinned, profile.modules[name].device, tied and f"tied to {', '.join(tied[:3])}{more}"]
    return "; ".join(str(note) for note in notes if note)
