"""The coverage of fitted bounds on unseen days: `python -m tests.benchmarks.fitted_bounds`."""

import numpy as np

from tests.read.histories import KINDS, unseen_coverage

SEEDS = range(100, 110)

if __name__ == "__main__":
    for name, kind in KINDS.items():
        for days in (10, 90):
            shares = 100 * np.array([unseen_coverage(seed, days, **kind) for seed in SEEDS])
            span = f"{min(shares):.0f} to {max(shares):.0f}"
            print(f"{name}, {days} days: {shares.mean():.0f} % ({span})")
