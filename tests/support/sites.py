"""Real daemons on one bridged network, each in a namespace of its own."""

import contextlib

from tests.support.daemons import Daemons, wait_for
from tests.support.namespaces import Lan

# The promise: hosts find each other this soon after both are running on a working network.
FIND_SECONDS = 5


class Site:
    def __init__(self, lan, daemons):
        self.lan = lan
        self.daemons = daemons

    def make(self, name, *arguments, host=None, **options):
        """A daemon that is not started yet, with its machine as `host`: a new one, unless one is given."""
        host = host or self.lan.host()
        daemon = self.daemons.make(name, *arguments, namespace=host.namespace, **options)
        daemon.host = host
        return daemon


@contextlib.contextmanager
def open_site():
    with Lan() as lan, Daemons() as daemons:
        yield Site(lan, daemons)


def start(*daemons):
    """Starts them side by side."""
    for daemon in daemons:
        daemon.give_keys().launch()
    return [daemon.ready() for daemon in daemons]


def meet(*daemons, seconds=FIND_SECONDS):
    """Waits until each reaches exactly the others."""
    names = {daemon.name for daemon in daemons}

    def met():
        return all(set(each.peers()) == names - {each.name} for each in daemons)

    try:
        wait_for(met, seconds, "the hosts to meet")
    except AssertionError as error:
        for daemon in daemons:
            error.add_note(f"{daemon.name}: {daemon.call('inspect')}\n{daemon.log}")
        raise


def network(daemon):
    return daemon.call("inspect")["network"]


def warning(daemon, words):
    """Waits for a warning that holds `words`, and returns it."""
    found = wait_for(
        lambda: [text for text in daemon.status()["warnings"] if words in text],
        what=f"{daemon.name} to warn of {words!r}",
    )
    return found[0]
