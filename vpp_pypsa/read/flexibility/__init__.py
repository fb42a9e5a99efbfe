"""Chargers and heat pumps, added to a pandapower net as storages with profiles."""
