"""The ways to turn a feeder into a bid, and to follow an award on the day."""
