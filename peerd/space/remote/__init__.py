"""`in`, `rd` and lease ops that another host answers."""
