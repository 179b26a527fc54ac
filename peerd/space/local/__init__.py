"""This host's own tuples: the index, waiters, expiry and leases."""
