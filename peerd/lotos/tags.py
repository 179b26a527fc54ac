"""The tuples by which processes move. `peerctl agents` reads them without loading the language.

["peerd.move", id, {"name", "from", "process", "values", "gates"}]   on its way, or waiting to start
["peerd.guest", id, {"name", "from"}]                                running here
["peerd.evict", id, null]                                            asks one that runs to stop
["peerd.dead", ["peerd.move", ...]]                                  failed, or cut short
["peerd.guests", "accepted", 1]                                      this host takes format 1
"""

MOVE = "peerd.move"
GUEST = "peerd.guest"
EVICT = "peerd.evict"
DEAD = "peerd.dead"
# peerd/daemon/guests.py stores it.
WELCOME = ["peerd.guests", "accepted", 1]

ANY = {"$any": True}
