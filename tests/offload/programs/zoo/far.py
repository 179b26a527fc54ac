"""Goes to the server."""

import collections
import collections.abc
import contextlib
import dataclasses
import enum
import functools
import json
import os
import socket
import struct
import sys
import time
import typing
import weakref
from os import system  # noqa: F401

import near

print("far is loading")

LIMIT = 10
SETTINGS = {"depth": 1}
counter = 0
kept = []
living = weakref.WeakSet()
Pair = collections.namedtuple("Pair", "left right")


class Colour(enum.Enum):
    RED = 1
    BLUE = 2


@dataclasses.dataclass(frozen=True, order=True)
class Point:
    x: int
    y: int

    def __add__(self, other):
        return Point(self.x + other.x, self.y + other.y)

    def __rmul__(self, factor):
        return Point(self.x * factor, self.y * factor)


class Account:
    """Holds money."""

    BANK = "Zoo"

    def __init__(self, balance=0):
        self.balance = balance
        self.history = []
        living.add(self)

    def add(self, amount):
        if self.balance + amount < 0:
            raise Overdrawn(self, -amount)
        self.balance += amount
        return self

    @property
    def doubled(self):
        return 2 * self.balance

    @classmethod
    def opened(cls):
        return cls(5)


class Savings(Account):
    def add(self, amount):
        return super().add(2 * amount)


class Shelf(collections.abc.Mapping):
    def __getitem__(self, key):
        return {"a": 1, "b": 2}[key]

    def __iter__(self):
        return iter("ab")

    def __len__(self):
        return 2


@typing.runtime_checkable
class Hearing(typing.Protocol):
    def hear(self, word): ...


class BankError(ValueError):
    code = 7


class Overdrawn(BankError):
    def __init__(self, account, wanted):
        super().__init__()
        self.account, self.wanted = account, wanted

    def __str__(self):
        return f"wanted {self.wanted}"


def same(value):
    return value


def show(value):
    return repr(value)


def apply(function, *args, **keywords):
    return function(*args, **keywords)


def count_down(n):
    return 0 if n == 0 else 1 + near.count_down(n - 1)


def bump():
    global counter
    counter += 1
    return counter


def depth():
    return SETTINGS["depth"]


def rearrange(numbers, table, members, data):
    numbers.sort()
    table["inner"].append(numbers)
    members.discard(1)
    data[0] = 65


def append_then_fail(items):
    items.append("added")
    raise KeyError("after")


def keep(items):
    kept.append(items)


def grow_kept():
    kept[-1].append("far")
    return len(kept[-1])


def squares(count):
    try:
        for n in range(count):
            if sent := (yield n * n):
                print("was sent", sent)
        return "finished"
    finally:
        print("squares ended")


def total(numbers):
    return sum(numbers)


@contextlib.contextmanager
def forgiving():
    try:
        yield "inside"
    except near.Cancelled as error:
        print("forgave", error)


@functools.cache
def slow_square(n):
    print("computing", n)
    return n * n


def parse(text):
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise BankError("unreadable") from error


def fail(how):
    if how == "os":
        raise FileNotFoundError(2, "No such file", "a.txt")
    if how == "unicode":
        b"\xff".decode()
    if how == "group":
        raise ExceptionGroup("both", [KeyError("k"), BankError("b")])
    if how == "library":
        struct.pack("b", 1000)
    if how == "socket":
        raise RuntimeError("with", collections.ChainMap())
    if how == "exit":
        sys.exit(9)
    return 1 / 0


def raise_again():
    raise


def talk(callback):
    print("far", 1)
    callback()
    sys.stdout.flush()
    sys.stdout.buffer.write(b"far bytes\n")
    print("far warns", file=sys.stderr)


def count_living():
    return len(living)


def arguments():
    return sys.argv[1:]


def vanish():
    os._exit(0)


def make_socket():
    with socket.socket() as made:
        return made


def read_file(path):
    with open(path) as file:
        return file.read()


def has_file(path):
    return os.path.exists(path)


def setting():
    return os.environ.get("HOME")


def read_line():
    return sys.stdin.readline()


def captured(function):
    with contextlib.redirect_stdout(sys.stderr):
        function()


def quietly(function):
    with contextlib.suppress(Exception):
        function()


def stall(record, gate):
    """Notes which process ran it, and waits for a file to appear."""
    with open(record, "a") as file:
        print(os.getpid(), file=file)
    deadline = time.monotonic() + 60
    while not os.path.exists(gate) and time.monotonic() < deadline:
        time.sleep(0.01)
    return "passed"
