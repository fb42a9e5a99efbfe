"""Ready-to-run cases, each built from an installed package's data."""
