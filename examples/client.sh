#!/bin/sh
# A peerd client in the shell: one JSON object a line, through socat.
#
#   examples/client.sh [SOCKET]
set -eu

socket=${1:-${PEERD_SOCKET:-${XDG_RUNTIME_DIR:-/run/user/$(id -u)}/peerd/peerd.sock}}

# Sends one request and prints its replies. The daemon answers what it was sent and then hangs up,
# and -t gives it the time. A request that would wait for a match is cancelled.
ask() {
    printf '%s\n' "$1" | socat -t 60 - "UNIX-CONNECT:\"$socket\""
}

# As ask, for a request that waits: the sending side stays open until the first reply is in.
await() {
    REQUEST=$1 socat "UNIX-CONNECT:\"$socket\"" SYSTEM:'printenv REQUEST; head -n 1 >&3' 3>&1
}

ask '{"op": "out", "tuple": ["temp", "kitchen", 21.5]}'
ask '{"op": "out", "tuple": ["temp", "attic", 31]}'
ask '{"op": "scan", "pattern": ["temp", {"$any": "str"}, {"$any": "float", "$as": "t"}], "where": "t > 30"}'

echo 'waiting; in another terminal, try: peerctl out door open' >&2
await '{"op": "in", "pattern": ["door", {"$any": "str"}], "timeout": 60}'
