"""The transmission system's side of a study. It imports neither pandapower nor cvxpy."""
