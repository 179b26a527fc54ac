"""The list of hosts that grant a lock: reading one, and telling whether two mean the same hosts."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from peerd.data.names import read_name
from peerd.data.values import brief
from peerd.errors import BadRequest, TooLarge
from peerd.locks import bounds


class Listed(NamedTuple):
    """One host of a list."""

    address: str  # its name or its id, as the caller wrote it
    alias: str | None  # the other of the two, if the caller's host has seen it


def read_among(value: object) -> list[str]:
    if type(value) is not list or not value:
        raise BadRequest(f'expected a list of one or more hosts, such as ["hall"], not {brief(value)}')
    if len(value) > bounds.LOCK_HOSTS:
        raise TooLarge(f"a lock is among at most {bounds.LOCK_HOSTS} hosts; three or five are enough")
    addresses = [read_name(address, "a host") for address in value]
    for at, address in enumerate(addresses):
        if address in addresses[:at]:
            raise BadRequest(f"the host {brief(address)} is listed twice")
    return addresses


def read_listed(value: object) -> list[Listed]:
    """A list as it goes between hosts."""
    if type(value) is not list or not all(type(pair) is list and len(pair) == 2 for pair in value):
        raise BadRequest("expected a list of hosts, each with its alias")
    read_among([address for address, _ in value])
    return [Listed(address, None if alias is None else read_name(alias)) for address, alias in value]


def same_hosts(ours: list[Listed], theirs: list[Listed]) -> bool:
    """Order does not matter, nor whether a host is given by name or by id, if either side knows both."""
    left = list(theirs)
    for one in ours:
        other = next((other for other in left if _same_host(one, other)), None)
        if other is None:
            return False
        left.remove(other)
    return not left


def _same_host(one: Listed, other: Listed) -> bool:
    if one.address == other.address:
        return True
    known = [a.alias == b.address for a, b in ((one, other), (other, one)) if a.alias is not None]
    return bool(known) and all(known)


def majority_of(hosts: int) -> int:
    return hosts // 2 + 1


def written(addresses: Iterable[str]) -> str:
    return ", ".join(map(brief, addresses))


def memory_of(name: str, among: list[Listed]) -> int:
    """A character takes up to four bytes."""
    characters = len(name) + sum(len(address) + len(alias or "") for address, alias in among)
    return bounds.LOCK_REQUEST_BYTES + bounds.LOCK_HOST_BYTES * len(among) + 4 * characters
