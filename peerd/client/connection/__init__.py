"""The connection to the daemon, and the ways to wait on it."""
