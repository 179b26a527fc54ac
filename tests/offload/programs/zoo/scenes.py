"""What programs do across a module boundary. It must print the same whole and split."""

import argparse
import collections
import collections.abc
import datetime
import decimal
import enum
import fractions
import functools
import json
import pathlib
import re
import sys
import uuid

import far
import near
from far import Account, Colour, Point, Savings


def scene(function):
    print(f"== {function.__name__}")
    function()


def caught(function, *args):
    try:
        function(*args)
    except BaseException as error:
        return error


@scene
def values():
    zone = datetime.timezone(datetime.timedelta(hours=2), "Z")
    samples = [
        *(None, True, 1, -0.0, float("inf"), float("nan"), 2j, "é\ud800\0", b"\0", (), (1, (2,)), ...),
        *(range(1, 9, 2), slice(1, None), frozenset({1}), {1: 2, (3,): [4]}, {5}, bytearray(b"x"), int, len),
        *(decimal.Decimal("1.10"), fractions.Fraction(1, 3), uuid.UUID(int=5), pathlib.Path("a/b")),
        *(datetime.datetime(2020, 1, 2, 3, tzinfo=zone, fold=1), datetime.date.max, re.compile("a", re.I)),
        *(collections.Counter("aab"), collections.deque([1], 2), collections.defaultdict(list, a=[1])),
        *(collections.OrderedDict(b=1, a=2), argparse.Namespace(size=3), ["t", 1], {"$any": True}),
    ]
    print([v for v in samples if far.show(v) != repr(v) or repr(far.same(v)) != repr(v)], len(samples))
    print(far.same(10**5000) == 10**5000, far.apply(dict, self=1, cls=2), far.arguments())


@scene
def packages():
    import shop.labels
    import shop.price
    from shop.price import RATE

    print(shop.price(2), shop.labels.label(2), RATE, shop.__doc__[:9], hasattr(shop, "nothing"))
    names = {}
    exec("from shop.price import *", names)
    print(sorted(names.keys() - {"__builtins__"}), type(caught(exec, "from shop import nothing")).__name__)


@scene
def objects():
    account = Savings(1)
    account.note = "mine"
    print(account.add(2) is account, account.balance, account.doubled, account.note, Savings.opened().balance)
    print(isinstance(account, Account), isinstance(Account(), Savings), issubclass(Savings, Account))
    print(
        type(account) is Savings,
        Savings.__name__,
        Account.BANK,
        Account.__doc__,
        far.same(Savings) is Savings,
    )
    del account.note
    print(Account.add(account, 1).balance, vars(account), hasattr(account, "note"), "add" in dir(account))
    print(far.same(account.add) == account.add, far.same({account: 1})[account], callable(account))


@scene
def operators():
    one, two = Point(1, 2), Point(3, 4)
    print(one + two, 2 * one, one == Point(1, 2), one != 5, max(one, two), len({one, two, Point(1, 2)}))
    match two:
        case Point(x, y):
            print(x, y, type(caught(lambda: one < 5)).__name__, type(caught(setattr, one, "x", 0)).__name__)
    shelf = far.Shelf()
    print(dict(shelf), "a" in shelf, list(shelf.items()), isinstance(shelf, collections.abc.Mapping))
    print(isinstance(near.Listener(), far.Hearing), isinstance(one, far.Hearing))
    print(isinstance(sys.stdin, collections.abc.Mapping), type(caught(hash, shelf)).__name__)


@scene
def enums():
    print(list(Colour), Colour(1) is Colour.RED, Colour["BLUE"].value, isinstance(Colour.RED, enum.Enum))
    print(far.same({Colour.RED: 1})[Colour.RED], f"{Colour.BLUE}", len(Colour), Colour.RED in Colour)


@scene
def iteration():
    print(list(far.squares(3)), far.total(n for n in range(5)), far.total(map(abs, [-1, -2])))
    for square in far.squares(9):
        if square:
            break
    print("left the loop")
    squares = far.squares(1)
    next(squares)
    print(caught(squares.send, "hello").value)
    with far.forgiving() as where:
        raise near.Cancelled(where)


@scene
def callbacks():
    listener = near.Listener()
    print(
        far.apply(listener.hear, word="a"), far.apply(lambda: far.apply(listener.hear, "b")), listener.heard
    )
    print(near.count_down(300), far.apply(functools.partial(far.total, [1, 2])), far.same(scene) is scene)
    print(far.slow_square(3), far.slow_square(3))


@scene
def changed_arguments():
    numbers, table, members, data = [3, 1, 2], {"inner": []}, {1, 2}, bytearray(b"ab")
    far.rearrange(numbers, table, members, data)
    print(numbers, table, members, data, table["inner"][0] is numbers, far.same(numbers) is numbers)
    caught(far.append_then_fail, numbers)
    numbers.append(numbers)
    print(numbers, far.show(numbers))


@scene
def kept_containers():
    items = ["near"]
    far.keep(items)
    items.append("later")
    print(far.grow_kept(), items)
    account = Account()
    account.history.append(1)
    print(account.history)


@scene
def module_globals():
    print(far.LIMIT, far.counter, far.bump(), far.counter)
    far.SETTINGS["depth"] = 4
    print(far.depth())


@scene
def exceptions():
    account = Account()
    try:
        account.add(-5)
    except far.BankError as error:
        print(type(error) is far.Overdrawn, isinstance(error, ValueError), error, error.code)
        print(error.account is account, type(caught(far.raise_again)).__name__)
    error = caught(far.parse, "{")
    print(repr(error), isinstance(error.__cause__, json.JSONDecodeError), error.__cause__.pos)
    for how in ("os", "unicode", "group", "library", "socket", "exit"):
        error = caught(far.fail, how)
        print(type(error).__name__, error)
    mine = near.Cancelled("mine")

    def cancel():
        raise mine

    print(caught(far.apply, cancel) is mine, caught(far.fail, "os").errno)
    try:
        raise far.BankError("made here")
    except far.BankError as error:
        print(error)


@scene
def printing():
    print("near", 1)
    far.talk(lambda: print("near", 2))
    print("near", 3)


@scene
def freeing():
    before = far.count_living()
    accounts = [Account() for _ in range(20)]
    print(far.count_living() - before)
    del accounts
    print(far.count_living() - before)


@scene
def large_values():
    data = bytes(range(256)) * (70 * 1024)
    print(len(data), far.same(data) == data)
