"""What must hold of any daemons that have talked to each other."""

import re

_BREAK = re.compile(r"reset the stream|stream reset|bad frame|a service failed|Traceback| ERROR ")


def assert_understood(daemons):
    """A broken stream or link comes back by itself and the request is repeated, so only the log tells."""
    found = [f"{it.name}: {line}" for it in daemons for line in it.log.splitlines() if _BREAK.search(line)]
    assert not found, "\n".join(found)


def protocols(daemon):
    """The peer protocol that a new daemon has agreed with each host, by the host's name."""
    agreed = daemon.call("inspect")["peer_protocols"]
    return {name: agreed[peer["id"]] for name, peer in daemon.peers().items()}
