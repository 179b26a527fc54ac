"""`peerctl work`."""
