import pytest

from tests.support.daemons import wait_for


def in_flight(space, count):
    """Waits until `count` calls of the client are sent, as far as they can be, and await their replies."""
    connection = space._connection
    wait_for(lambda: len(connection._calls) == count)
    with connection._lock:
        pass


def failure(kind, function, *args, **options):
    with pytest.raises(kind) as raised:
        function(*args, **options)
    return raised.value
