"""Links, routing and streams, with no I/O. `mesh` is the entry, and docs/mesh-protocol.md the manual."""
