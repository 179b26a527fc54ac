"""Mobile channels. `service` says how the parts fit together."""
