"""Workers and futures. `peerctl work` and `peerd.Worker` share all up to `crew`."""
