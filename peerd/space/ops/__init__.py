"""The ops that this host answers from what it holds itself."""
