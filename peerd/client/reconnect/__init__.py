"""Clients that outlive their daemon: `relay` moves the bytes, and `resumer` decides by the `rules`."""
