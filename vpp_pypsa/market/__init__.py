"""The PyPSA side. It imports neither pandapower nor cvxpy."""
