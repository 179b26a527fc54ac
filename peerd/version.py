"""The versions that peerd reports."""

VERSION = "0.1.0"

# What clients speak on the socket. It only ever gains ops and fields.
SOCKET_PROTOCOL = 1

# What hosts speak to each other. Hosts that differ refuse to link, and say so.
PEER_PROTOCOL = 1
