"""Who this host is, and which mesh it is in."""
