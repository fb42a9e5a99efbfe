"""Plots, and the files that a study leaves behind."""
