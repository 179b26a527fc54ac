"""Results as a person at a terminal reads them."""

from __future__ import annotations

from peerd import plugin
from peerd_routes.timeline import show_parts, show_window
from peerd_routes.times import Json

_RELATIONS = {
    "identical": "identical",
    "st": "ST-equivalent",
    "s": "S-equivalent",
    "ct": "CT-equivalent",
    "c": "C-equivalent",
}


def verdict(result: Json) -> str:
    if result["feasible"] is None:
        return "Incomplete: no way to keep the plan was found, and not all were tried. Raise --effort."
    if not result["feasible"]:
        return "The plan cannot be kept."
    if result["incomplete"]:
        return "The plan can be kept. Incomplete: windows may be wider than those found. Raise --effort."
    return "The plan can be kept."


def check(result: Json) -> None:
    def place(item: Json) -> str:
        return f"{item['node']}{' (optional)' if item['optional'] else ''}"

    if result["agents"]:
        rows = (
            (agent["agent"], place(stop), show_parts(stop, "arrive"), show_parts(stop, "depart"))
            for agent in result["agents"]
            for stop in agent["stops"]
        )
        plugin.table(("AGENT", "PLACE", "ARRIVES", "DEPARTS"), rows)
        plugin.say()
    if result["handovers"]:
        plugin.table(
            ("OBJECT", "PLACE", "FROM", "TO", "KIND", "WINDOW"),
            (
                (one["object"] or "-", place(one), one["giver"], one["taker"], one["kind"], _window(one))
                for one in result["handovers"]
            ),
        )
        plugin.say()
    plugin.say(verdict(result))
    for conflict in result["conflicts"]:
        plugin.say(f"\n{conflict['message']}")
        for constraint in conflict["constraints"]:
            plugin.say("  line {line}, column {column}: {message}".format_map(constraint))
    if result["more_conflicts"]:
        plugin.say("\nFurther branches and pairings fail too.")


def _window(handover: Json) -> str:
    return show_parts(handover, "window") + (
        f", left {show_parts(handover, 'left')}" if "left" in handover else ""
    )


def compare(result: Json, abstracted: bool) -> None:
    def row(name: str) -> tuple[str, str, str]:
        if result[name]:
            return _RELATIONS[name], "yes", ""
        difference = result["differences"][name]
        where = (
            f"step {difference['step']}, after {difference['after'][-1]}" if difference["after"] else "start"
        )
        return _RELATIONS[name], "no", f"{where}: {difference['message']}"

    plugin.table(("RELATION", "HOLDS", "FIRST DIFFERENCE"), map(row, _RELATIONS))
    if abstracted:
        plugin.say()
        plugin.table(
            ("AGENT", "FROM", "TO", "TAKES"),
            (
                (agent, step["from"] or "(start)", step["to"], show_window(step["time"]))
                for agent, steps in result["abstracted"].items()
                for step in steps
            ),
        )


def whereabouts(facts: Json) -> str:
    if facts["state"] == "in_doubt":
        return f"{facts['object']} is in doubt between {' and '.join(map(str, facts['between']))}"
    if facts["state"] == "left":
        return f"{facts['object']} lies at {facts['node']}"
    return f"{facts['holder']} holds {facts['object']}"


def change(event: Json) -> str:
    status = event.get("status", "").replace("_", " ")
    match event["event"]:
        case "agent":
            text = f"{event['agent']}: {status}"
            if event["node"] is not None:
                text += f", {'left' if event['departed'] else 'at'} {event['node']}"
            if event["next"] is not None:
                text += f"; next {event['next']['node']} in {show_window(event['next']['window'])}"
            if event["reachable"] is False:
                text += f"; its host {event['host']} is out of reach"
        case "object":
            text = whereabouts(event)
        case "handover":
            text = f"{event['object'] or 'meeting'} at {event['node']}, {event['giver']} to {event['taker']}"
            text += f", in {show_window(event['window'])}: {status}"
        case kind:
            text = f"{'ALERT' if kind == 'alert' else 'cleared'}: {event['message']}"
    # A reported place is anyone's text, and must not start a line of its own.
    return f"{event['time']:8.1f}  {text}".replace("\n", "\\n")
