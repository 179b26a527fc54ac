"""The tuple space of one host, and the protocols that reach other hosts' spaces."""
