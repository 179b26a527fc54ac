"""The versions that peerd reports."""

VERSION = "0.2.0"

# What clients speak on the socket. It only ever gains ops and fields.
SOCKET_PROTOCOL = 1

# The newest protocol that this host speaks to others. It also speaks every older one, and each pair of hosts
# uses the newest that both do.
PEER_PROTOCOL = 2
