"""Pictures of small state graphs."""
