"""Links through a NATS server: `servers` keeps a `switchboard` on each, with a `connection` and carriers."""
