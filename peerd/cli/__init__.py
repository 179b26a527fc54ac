"""peerctl: every op of the daemon as a shell command."""
