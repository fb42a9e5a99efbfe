"""Many devices as few."""
