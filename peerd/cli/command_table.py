"""The table of commands.

To add one, add its line here and write the function that the line names. That function adds the
command's arguments to a `Parser` and returns what runs it. Only the chosen command is ever imported.
"""

from __future__ import annotations

from peerd.cli.parser import Parser

# Name: the heading it is listed under, "module:function" within `commands`, and its summary.
COMMANDS = {
    "out": ("Space", "out:out", "Store a tuple, here or on another host"),
    "in": ("Space", "in_and_rd:take", "Take a matching tuple, waiting for one if need be"),
    "rd": ("Space", "in_and_rd:read", "Read a matching tuple and leave it in place"),
    "ack": ("Space", "ack_release_renew:ack", "Finish with a leased tuple, which removes it"),
    "release": ("Space", "ack_release_renew:release", "Give a leased tuple back"),
    "renew": ("Space", "ack_release_renew:renew", "Extend a lease"),
    "leases": ("Space", "leases:leases", "List this host's leased tuples"),
    "work": ("Space", "work.command:work", "Run a command on each matching tuple, as a job queue's worker"),
    "jobs": ("Space", "jobs:jobs", "Count waiting, running and dead jobs; retry or cancel them"),
    "scan": ("Space", "scan:scan", "List this host's tuples"),
    "find": ("Space", "find:find", "Look for tuples on every host of a group"),
    "lookups": ("Space", "lookups:lookups", "List this host's open lookups, or stop one"),
    "drop": ("Space", "drop:drop", "Remove every matching tuple that is not leased"),
    "outbox": ("Space", "outbox:outbox", "List the tuples that wait for other hosts"),
    "reclaim": ("Space", "reclaim:reclaim", "Take a tuple back out of the outbox"),
    "file": ("Space", "file:file", "Store, fetch, list and remove files of any size"),
    "set": ("Shared tuples", "set:set_shared", "Set the latest value of something, on every host of a group"),
    "unset": ("Shared tuples", "unset:unset", "Remove the matching shared tuples"),
    "watch": ("Shared tuples", "watch:watch", "Print the matching shared tuples, and then each change"),
    "status": ("Mesh", "status:status", "Show this host's name, group, counts and warnings"),
    "peers": ("Mesh", "peers:peers", "List the hosts that can be reached"),
    "members": ("Mesh", "members:members", "List every host of the mesh, with its role, also if it is away"),
    "inspect": ("Mesh", "inspect:inspect", "Print the daemon's links, routes and counters"),
    "pair": ("Mesh", "pair:pair", "Show a short code with which one device joins"),
    "invite": ("Mesh", "invite:invite", "Print the token with which any host joins as an admin"),
    "join": ("Mesh", "join:join", "Join a mesh with a code or a token"),
    "expel": ("Mesh", "expel:expel", "Shut a lost or unwanted host out of the mesh"),
    "rekey": ("Mesh", "rekey:rekey", "Leave the mesh by making a fresh key"),
    "chgrp": ("Mesh", "chgrp:chgrp", "Move this host to another group"),
    "web": ("Mesh", "web:web", "Open the live dashboard in a browser"),
    "lock": ("Rendezvous", "lock.command:lock", "Run a command under a lock that outlives any one host"),
    "locks": ("Rendezvous", "locks:locks", "List the locks that this host's clients hold or wait for"),
    "barrier": ("Rendezvous", "barrier:barrier", "Wait until a number of parties have arrived"),
    "send": ("Rendezvous", "send:send", "Send messages to everyone who receives a topic"),
    "recv": ("Rendezvous", "recv:recv", "Receive a topic's messages, in the order that all others do"),
    "room": ("Rendezvous", "room:room", "Keep an agent in one agent group with all who name a room"),
    "advertise": (
        "Rendezvous",
        "advertise_participate_sync:advertise",
        "Offer gates, and wait for a participant",
    ),
    "participate": (
        "Rendezvous",
        "advertise_participate_sync:participate",
        "Join an agent that advertises gates",
    ),
    "sync": (
        "Rendezvous",
        "advertise_participate_sync:sync",
        "Make offers, and wait until one of them happens",
    ),
    "disc": ("Rendezvous", "disc:disc", "Split an agent group where it was joined"),
    "leave": ("Rendezvous", "leave:leave", "Take an agent out of its agent group"),
    "agent": ("Rendezvous", "agent:agent", "Set how long an agent lasts between commands"),
    "notices": ("Rendezvous", "notices:notices", "Follow the joins and splits of an agent group"),
    "groups": ("Rendezvous", "groups:groups", "Show each agent group and who is being waited for"),
    "channel": ("Channels", "channel:channel", "Make, use, move, list and destroy mobile channels"),
    "check": ("Specifications", "check.command:check", "Search a model for deadlocks, with no daemon"),
    "run": ("Specifications", "run:run", "Run a LOTOS/M specification, or one of its agents"),
    "agents": ("Specifications", "agents:agents", "List or stop the processes that moved to this host"),
    "doctor": ("Other", "doctor.command:doctor", "Check this host's set-up, and say what to do"),
    "service": ("Other", "service:service", "Install the daemon as a service that starts at boot"),
    "plugins": ("Other", "plugins:plugins", "List the installed plugins"),
    "cancel": ("Other", "help:cancel", "Explain how to cancel a command that waits"),
    "completion": ("Other", "completion:completion", "Print completions for bash, zsh or fish"),
    "help": ("Other", "help:explain", "Show a command's flags and examples"),
}


def define(name: str, parser: Parser) -> Parser:
    """Gives `parser` the arguments of the command `name`."""
    module, function = COMMANDS[name][1].split(":")
    # With a `fromlist`, this is `importlib.import_module` without importing importlib.
    parser.define(getattr(__import__(f"peerd.cli.commands.{module}", fromlist=[function]), function))
    return parser


def parser_for(name: str) -> Parser:
    """`name` is a command's, or an op's such as `channel.write`."""
    outer, dot, inner = name.partition(".")
    if dot and outer in COMMANDS and inner in (commands := parser_for(outer).commands):
        return commands[inner]
    if name in ("jobs.retry", "jobs.cancel"):
        (parser := parser_for(outer)).set_defaults(**{inner: True})
        return parser
    if name not in COMMANDS:
        from peerd.cli.commands.help import unknown_command

        raise unknown_command(name)
    return define(name, Parser(prog=f"peerctl {name}", description=COMMANDS[name][2]))
