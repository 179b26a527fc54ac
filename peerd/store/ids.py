"""Where the ids of one start begin.

Ids name tuples to other hosts, and give their age. So they must rise from one start to the next, and must not
repeat even if the state directory is rolled back, as an overlay root or a restored backup does. Nothing
stored can tell two such starts apart, nor can the date on a device with no clock. Chance can: each start
jumps ahead by a random amount.

An id's high bits are its generation. A start has one generation to itself, and the store keeps the last.
"""

from __future__ import annotations

from random import Random

from peerd.errors import StorageError

GENERATION_SHIFT_BITS = 40
# A new store jumps by up to this many generations.
FIRST_JUMP_GENERATIONS = 2**12
# The longest jump is halved each time this many are used up. So jumps use less than half of the ids below
# 2**62, which is the most that channels accept, and the rest last for millions of starts.
JUMP_HALVING_GENERATIONS = 2**17
# An id is a signed 64-bit integer, in SQLite and between hosts.
STORE_GENERATIONS = 2 ** (63 - GENERATION_SHIFT_BITS)


def generation_of(id: int) -> int:
    return id >> GENERATION_SHIFT_BITS


def first_id_after(generation: int, random: Random) -> int:
    """Where to count from, if `generation` is the last that was used. It leaves at least 2**39 ids."""
    longest = max(FIRST_JUMP_GENERATIONS >> generation // JUMP_HALVING_GENERATIONS, 1)
    generation += random.randint(1, longest)
    if generation >= STORE_GENERATIONS:
        raise StorageError(
            "the store has been started millions of times, and has no ids left; choose another --state-dir"
        )
    return generation << GENERATION_SHIFT_BITS | random.getrandbits(GENERATION_SHIFT_BITS - 1)
