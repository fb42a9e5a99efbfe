"""Choosing a bid's vertices: outline, linking rows and value."""
