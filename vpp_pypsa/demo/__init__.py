"""The demo and the cases that it ships with."""
