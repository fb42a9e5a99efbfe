"""What the promise rests on: a plan, its swings, its enclosure and their check."""
