"""Forecasts and their errors, on one time line."""
