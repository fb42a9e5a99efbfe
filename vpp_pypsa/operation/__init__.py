"""The intraday operator, and its independent check in pandapower."""
