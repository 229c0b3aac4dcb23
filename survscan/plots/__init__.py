"""Pictures, from tables and from curves."""
