"""The DC baseline: lossless, with no voltage, no Q and no forecast errors."""
