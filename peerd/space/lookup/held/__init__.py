"""Copying lookups that this host holds for others: rules Q1, R1 and R2 of PeerSpaces."""
