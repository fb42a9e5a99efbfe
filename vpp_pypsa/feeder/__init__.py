"""A feeder as plain arrays, its digest, and the AC power flow on it."""
