"""KeyboardInterrupt and other exceptions from signal handlers, in the blocking client."""

import contextlib
import gc
import itertools
import signal
import sys
import threading

import pytest

import peerd
from tests.client.waiting import in_flight
from tests.support.daemons import wait_for


def interrupted_at(step, function):
    """Calls `function`, raising KeyboardInterrupt at the `step`th place where CPython can.

    Returns whether it got that far, and its result if it had one.
    """
    steps = itertools.count()
    reached = []

    def hook(frame, event, argument):
        if event in ("call", "c_return") and frame.f_code.co_filename != __file__ and next(steps) == step:
            reached.append(step)
            raise KeyboardInterrupt

    gc.disable()
    try:
        sys.setprofile(hook)
        result = function()
        assert not reached, "the interruption was swallowed"
    except KeyboardInterrupt:
        result = None
    finally:
        sys.setprofile(None)
        gc.enable()
    return bool(reached), result


def every_interruption(prepare, function):
    """Yields the result, or None, of `function` interrupted at each place in turn."""
    for step in itertools.count():
        prepare()
        reached, result = interrupted_at(step, function)
        yield result
        if not reached:
            assert step > 20
            return


def test_a_take_interrupted_at_any_point_leaves_the_tuple_exactly_once(blocking):
    for result in every_interruption(lambda: blocking.out("job", [1]), lambda: blocking.take("job", list)):
        assert list(blocking.scan()) == ([] if result else [("job", [1])])
        result or blocking.take("job", list)


def test_a_lease_interrupted_at_any_point_is_released_and_not_counted(blocking):
    def lease():
        return blocking.lease("job", int, seconds=600)

    for result in every_interruption(lambda: blocking.out("job", 1), lease):
        with result or blocking.lease("job", int, seconds=600, timeout=0) as job:
            assert job.deliveries == 1
        assert list(blocking.scan()) == []


def test_a_reclaim_interrupted_at_any_point_leaves_the_tuple_in_the_outbox(blocking):
    def reclaim():
        return blocking.reclaim("door", host="garage")

    for result in every_interruption(lambda: blocking.out("door", host="garage"), reclaim):
        assert result or reclaim()
        assert (blocking.outbox(), list(blocking.scan())) == ([], [])


def test_a_remote_take_interrupted_at_any_point_leaves_the_tuple_at_its_home(pair):
    with peerd.connect(pair[0].socket) as here, peerd.connect(pair[1].socket) as there:
        home = there.status().name
        for result in every_interruption(lambda: there.out("far"), lambda: here.take("far", host=home)):
            assert result or there.take("far", timeout=60)
        wait_for(lambda: not here.outbox() and not there.outbox())
        assert list(here.scan("far")) == list(there.scan("far")) == []


def test_a_pipeline_interrupted_at_any_point_keeps_every_tuple(blocking):
    def prepare():
        blocking.out("job", 1)
        blocking.out("job", 2)

    def take_both():
        pipe = blocking.pipeline()
        pipe.take("job", int)
        pipe.take("job", int)
        return pipe.run()

    for result in every_interruption(prepare, take_both):
        assert sorted(result or take_both()) == [("job", 1), ("job", 2)]
        assert list(blocking.scan()) == []


def test_an_interrupted_call_spoils_nothing_that_it_was_sending_or_reading_for_others(blocking):
    numbers = itertools.count()
    payload = bytes(300_000)
    events = blocking.find("seen", int, lifetime=600)

    def exchange():
        pipe = blocking.pipeline()
        pipe.out("seen", next(numbers), keep="memory")
        pipe.read(payload, timeout=0)
        pipe.read("large", bytes)
        return pipe.run(return_exceptions=True)

    blocking.out("large", payload, keep="memory")
    assert list(every_interruption(lambda: None, exchange))[-1][2] == ("large", payload)
    blocking.out("seen", -1)
    reported = list(itertools.takewhile(lambda match: match[1] >= 0, events))
    assert reported == list(blocking.scan("seen", int))[:-1]


def test_an_interrupted_reader_hands_over_to_the_other_threads(blocking, threads):
    def echo():
        while (n := blocking.take("ping", int)[1]) >= 0:
            blocking.out("pong", n)

    other = threads.submit(echo)
    for result in every_interruption(lambda: blocking.out("ping", 1), lambda: blocking.take("pong", int)):
        assert (result or blocking.take("pong", int)) == ("pong", 1)
    blocking.out("ping", -1)
    other.result()
    assert list(blocking.scan()) == []


def test_a_sync_interrupted_at_any_point_yields_each_event_exactly_once(blocking):
    agent, offer = blocking.agent("alone"), peerd.Offer("g", 1)

    def sync():
        return agent.sync(offer, parties=1)

    numbers = [(result or sync()).seq for result in every_interruption(lambda: None, sync)]
    assert numbers == list(range(numbers[0], numbers[0] + len(numbers)))
    assert agent.unclaimed() == []


@contextlib.contextmanager
def signalled(threads, space, handler):
    """Runs `handler` as a real signal handler once the main thread waits on the socket."""

    handled = threading.Event()

    def handle(*_):
        if not handled.is_set():
            handled.set()
            handler()

    def send():
        in_flight(space, 1)
        wait_for(lambda: sys._current_frames()[threading.main_thread().ident].f_code.co_name == "_receive")
        # CPython misses a signal that comes just before a system call blocks.
        while not handled.wait(0.01):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)

    before = signal.signal(signal.SIGUSR1, handle)
    sender = threads.submit(send)
    try:
        yield
    finally:
        sender.result()
        signal.signal(signal.SIGUSR1, before)


@pytest.mark.parametrize("kind", [KeyboardInterrupt, TimeoutError])
def test_a_blocked_taker_is_interrupted_and_a_tuple_that_then_arrives_is_kept(blocking, threads, kind):
    def interrupt():
        raise kind("from the handler")

    with signalled(threads, blocking, interrupt), pytest.raises(kind, match="from the handler"):
        blocking.take("job", int)
    blocking.out("job", 1)
    assert list(blocking.scan()) == [("job", 1)]


def test_a_signal_handler_can_close_the_client_that_it_interrupted(blocking, threads):
    with signalled(threads, blocking, blocking.close), pytest.raises(peerd.Cancelled):
        blocking.take("job", int)
    assert blocking._connection._socket.fileno() == -1


def test_a_signal_handler_that_calls_the_client_it_interrupted_is_refused(blocking, threads):
    with signalled(threads, blocking, blocking.status), pytest.raises(peerd.Busy, match="signal handler"):
        blocking.take("job", int)
    assert list(blocking.scan()) == []
