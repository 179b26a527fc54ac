"""Clients of the daemon's socket. The public names are those of `peerd`; these modules may change."""
