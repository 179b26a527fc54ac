"""`check --step` and `check --random`: a single run through a model, which proves no absence of deadlock."""

from __future__ import annotations

import itertools
import os
import random
import sys
from argparse import Namespace
from typing import Any

from peerd.check.model import LimitReached, Model
from peerd.cli import output
from peerd.data.names import printable
from peerd.data.values import brief
from peerd.errors import BadRequest, TooLarge

# A variant variable can give one state more steps than memory holds.
CHECK_OFFERED_STEPS = 100_000

_Step = tuple[object, Any]
_KEYS = "a step's number or name, r for one at random, b to go back, or q to quit"


def _steps(model: Model[Any], state: Any) -> list[_Step]:
    try:
        steps = list(itertools.islice(model.successors(state), CHECK_OFFERED_STEPS + 1))
    except LimitReached as reached:
        raise TooLarge(f"the run stopped at {reached}") from None
    if len(steps) > CHECK_OFFERED_STEPS:
        raise TooLarge(f"this state has more than {CHECK_OFFERED_STEPS} steps; make the model smaller")
    return steps


def _show(model: Model[Any], number: int, step: _Step, steps: list[_Step], as_json: bool, menu: bool) -> bool:
    """Prints where a step has led, and returns whether that is a deadlock."""
    label, state = step
    deadlock = not steps and not model.is_final(state)
    offered = [str(label) for label, _ in steps]
    if not output.wants_table(as_json):
        name, where = None if label is None else str(label), model.describe(state)
        output.emit({"step": number, "label": name, "state": where, "next": offered, "deadlock": deadlock})
        return deadlock
    lines = [f"step {number}: {label}" if number else "start", f"  in: {model.describe(state)}"]
    if menu:
        lines += [f"  [{index}] {name}" for index, name in enumerate(offered, 1)]
    if not steps:
        lines.append("deadlock" if deadlock else "ended successfully")
    output.write("".join(printable(line) + "\n" for line in lines))
    return deadlock


def at_random(model: Model[Any], args: Namespace) -> int:
    seed = random.SystemRandom().randrange(10**6) if args.seed is None else args.seed
    if args.seed is None:
        output.note(f"--seed {seed} repeats this run")
    chance = random.Random(seed)
    step: _Step = (None, model.initial())
    for number in range(args.random + 1):
        steps = _steps(model, step[1])
        deadlock = _show(model, number, step, steps, args.json, menu=False)
        if not steps:
            return int(deadlock)
        step = chance.choice(steps)
    return 0


def by_hand(model: Model[Any], as_json: bool) -> int:
    run: list[_Step] = [(None, model.initial())]
    output.hint(f"type {_KEYS}")
    while True:
        steps = _steps(model, run[-1][1])
        deadlock = _show(model, len(run) - 1, run[-1], steps, as_json, menu=True)
        choice = _ask(steps)
        if choice == "q":
            return int(deadlock)
        if isinstance(choice, tuple):
            run.append(choice)
        elif len(run) > 1:
            run.pop()


def _ask(steps: list[_Step]) -> _Step | str:
    """A step, "b" or "q". A person may try again after a slip, but a script that slips is stopped."""
    typed = os.isatty(output.STDIN)
    # A label may look like a number or a key, and those win.
    answers: dict[str, _Step | str] = {str(step[0]): step for step in reversed(steps)}
    answers |= {str(index): step for index, step in enumerate(steps, 1)}
    answers |= {"b": "b", "q": "q"} | ({"r": random.SystemRandom().choice(steps)} if steps else {})
    while True:
        if typed:
            output.write_error("> ")
        line = sys.stdin.buffer.readline() if sys.stdin else b""
        word = line.decode("utf-8-sig", "replace").strip() if line else "q"
        if word in answers:
            return answers[word]
        if word:
            message = f"{brief(word)} is not possible here; give {_KEYS}"
            if not typed:
                raise BadRequest(message)
            output.note(message)
