"""The devices' costs as rows of a cvxpy problem."""

from typing import Any

import cvxpy as cp
import numpy as np

from vpp_pypsa.feeder.devices import Devices


def cost_rows(devices: Devices, p: Any, size: float, price: float) -> tuple[Any, list[Any]]:
    """The devices' cost at `p` (rows, devices) for each row, and the constraints that define it.

    `p` is in units of `size` MW, and the cost in units of `size × price` per hour.
    """
    if not len(devices):
        return cp.Constant(np.zeros(p.shape[0])), []
    count = p.shape[0]
    pieces = np.stack([devices.cost_slope / price, devices.cost_intercept / (size * price)])
    linear = cp.Variable(p.shape)
    rows = [
        linear >= cp.multiply(np.tile(slope, (count, 1)), p) + np.tile(intercept, (count, 1))
        for slope, intercept in pieces.transpose(2, 0, 1)
    ]
    total = cp.sum(linear, axis=1)
    curved = np.flatnonzero(devices.cost_quadratic > 0)
    if len(curved):
        # Squares of a share of each device's own range keep the cones well scaled.
        span = np.abs([devices.p_min, devices.p_max]).max(axis=(0, 1), initial=1e-9)[curved]
        squares = cp.Variable((count, len(curved)))
        rows.append(squares >= cp.square(p[:, curved] @ np.diag(size / span)))
        total += squares @ (devices.cost_quadratic[curved] * span**2 / (size * price))
    return total, rows
