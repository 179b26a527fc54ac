from tests.support.daemons import wait_for


def at_rest(*hosts):
    """Waits until the hosts hold no agent, call or tuple."""

    def held(host):
        counts = host.call("inspect")
        return counts["sync"]["agents"] + counts["sync"]["calls"] + counts["space"]["tuples"]

    wait_for(lambda: not any(map(held, hosts)), what="the hosts to let go of everything")


def group_sizes(host):
    return sorted(len(group["members"]) for group in host.call("groups")["groups"])


def chain(daemons):
    """Hosts a, b and c in a line. Freezing b parts them."""
    relay = daemons.start("b")
    a, c = (daemons.make(name, peers=[relay]).give_keys().launch() for name in "ac")
    a.ready().sees("b", "c")
    c.ready().sees("a", "b")
    return [a, relay, c]
