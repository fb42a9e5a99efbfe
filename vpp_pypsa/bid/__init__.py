"""Bids and schedules: what crosses between the feeder's owner and the market."""
