"""No plan names this."""
