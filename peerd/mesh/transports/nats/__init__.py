"""Links through a NATS server: `servers` keeps a `presence` on each, with a `connection` and carriers."""
