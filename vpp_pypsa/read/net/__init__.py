"""From pandapower's tables to a grid and its devices."""
