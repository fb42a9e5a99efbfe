"""Outside data in, a `Feeder` out."""
