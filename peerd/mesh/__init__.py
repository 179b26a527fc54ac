"""The encrypted mesh: identity, discovery, links, routing and streams."""
