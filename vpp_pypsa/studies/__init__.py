"""Work on several feeders in one transmission network."""
