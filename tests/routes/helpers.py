from pathlib import Path

from peerd_routes.check import check
from peerd_routes.reading import parse_plan

EXAMPLES = Path(__file__).parents[2] / "examples"


def checked(*lines, **options):
    return check(parse_plan("\n".join(lines)), **options)


def windows(result):
    return [(handover["node"], handover["window"]) for handover in result["handovers"]]


def paths(text, agent="m"):
    """The places along each path of an agent's route."""
    route = parse_plan(text).routes[agent]

    def onward(number):
        if number in route.ends:
            yield []
        for to in route.moves[number]:
            yield from ([route.stops[to].place, *rest] for rest in onward(to))

    return sorted(" ".join(path) for path in onward(0))
