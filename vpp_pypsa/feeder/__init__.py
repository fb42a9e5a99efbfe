"""From pandapower and profiles to plain arrays, and the AC power flow on them."""
