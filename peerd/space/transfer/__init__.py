"""Moving tuples between hosts exactly once."""
