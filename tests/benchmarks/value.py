"""A bid's value: the share of a perfect-foresight SOCP's saving that it earns on unseen prices."""

import cvxpy as cp
import numpy as np
from scipy import sparse

PRICE_DAYS = 8


def price_days(feeder, seed=2024):
    """Days with a morning and an evening peak and a solar dip (days, periods)."""
    rng = np.random.default_rng(seed)
    hour = np.arange(len(feeder.snapshots)) * feeder.hours % 24

    def bump(centre, width, low, high):
        return rng.uniform(low, high) * np.exp(-(((hour - centre) / width) ** 2))

    days = [
        rng.uniform(50, 80)
        + bump(8, 2, 10, 40)
        + bump(19, 2, 30, 70)
        - bump(13, 3, 10, 50)
        + rng.normal(0, 6, len(hour))
        for _ in range(PRICE_DAYS)
    ]
    return np.maximum(days, 5)


def idle_bills(feeder, days):
    """The bills with every device off, and every curtailable plant at its forecast."""
    devices, highest = feeder.devices, feeder.available()
    plants = np.isin(np.arange(len(devices)), feeder.sources.device)
    p = np.where(plants, highest, np.clip(0, devices.p_min, highest))
    flow = feeder.flow(p + 1j * np.clip(0, devices.q_min, devices.q_max))
    return feeder.hours * (days @ flow.pcc.real + devices.cost(p).sum())


def foresight_bills(feeder, days, injections=False):
    """The least bill for each day: one SOCP over the forecast, with no errors and no reserve."""
    grid, devices, periods = feeder.grid, feeder.devices, len(feeder.snapshots)
    nodes, parent = len(grid.tree), grid.tree.parent[1:]
    branch = np.arange(1, nodes)
    feeds = sparse.csr_array((np.ones(nodes - 1), (branch, parent)), shape=(nodes, nodes))
    count = np.arange(len(devices))
    at = sparse.csr_array((np.ones(len(count)), (count, devices.node)), shape=(len(count), nodes))
    reach = np.abs([devices.p_min, devices.p_max]).max(axis=(0, 1))
    size = grid.tree.below(np.abs(feeder.demand).max(axis=0) + reach @ at + abs(grid.admittance))
    size = size + 1e-5 * size[0]

    def times(values, factor):
        return values @ sparse.diags_array(factor)

    unit_p, unit_q, unit_l, v = (cp.Variable((periods, nodes)) for _ in range(4))
    big_p, big_q, current = times(unit_p, size), times(unit_q, size), times(unit_l, size**2)
    p, q = (cp.Variable((periods, len(count))) for _ in range(2))
    r, x = grid.impedance.real, grid.impedance.imag
    drop = 2 * (times(big_p, r) + times(big_q, x)) + times(current, r**2 + x**2)
    sides = [cp.vec(side, order="C") for side in (2 * unit_p, 2 * unit_q, unit_l - v)]
    demand_p = feeder.demand.real + times(v, grid.admittance.real) - p @ at
    demand_q = feeder.demand.imag - times(v, grid.admittance.imag) - q @ at
    rows = [
        big_p == demand_p + (big_p + times(current, r)) @ feeds,
        big_q == demand_q + (big_q + times(current, x)) @ feeds,
        v[:, 0] == feeder.vm_pcc**2,
        v[:, 1:] == v[:, parent] - drop[:, 1:],
        cp.SOC(cp.vec(unit_l + v, order="C"), cp.vstack(sides)),
        unit_l <= np.tile(np.minimum(grid.current_limit / size, 3) ** 2, (periods, 1)),
        v[:, 1:] >= np.tile(grid.squared_voltage_limits[0][1:], (periods, 1)),
        v[:, 1:] <= np.tile(grid.squared_voltage_limits[1][1:], (periods, 1)),
        *(p >= devices.p_min, p <= feeder.available(), q >= devices.q_min, q <= devices.q_max),
    ]
    for side, flow in enumerate((big_p, big_q)):
        rows += [
            flow[:, 0] >= np.maximum(feeder.pcc_min[:, side], -3 * size[0]),
            flow[:, 0] <= np.minimum(feeder.pcc_max[:, side], 3 * size[0]),
        ]
    rated = np.flatnonzero(np.isfinite(devices.s_max))
    if len(rated):
        sides = [cp.vec(side[:, rated], order="C") for side in (p, q)]
        rows.append(cp.SOC(np.tile(devices.s_max[rated], periods), cp.vstack(sides)))
    cost = 0
    for d in count:
        own = p[:, d]
        lines = zip(devices.cost_slope[d], devices.cost_intercept[d], strict=True)
        cost += cp.sum(cp.max(cp.vstack([a * own + b for a, b in lines]), axis=0))
        if devices.cost_quadratic[d]:
            cost += devices.cost_quadratic[d] * cp.sum_squares(own)
        for limit, sign in ((devices.ramp_up[d], 1), (devices.ramp_down[d], -1)):
            if np.isfinite(limit) and periods > 1:
                rows.append(sign * cp.diff(own) <= limit)
        if devices.is_store[d]:
            charge, discharge = (cp.Variable(periods, nonneg=True) for _ in range(2))
            gain = cp.multiply(devices.efficiency_store[:, d], charge)
            gain -= cp.multiply(devices.slopes[1][:, d], discharge) + devices.outflow[:, d]
            energy = cp.Variable(periods)
            before = cp.hstack([devices.energy_start[d : d + 1], energy[:-1]])
            rows += [energy == devices.retention[d] * before + feeder.hours * gain]
            rows += [own == discharge - charge, energy[-1] >= devices.energy_end[d]]
            rows += [energy >= devices.energy_min[:, d], energy <= devices.energy_max[:, d]]
    bills = []
    for day in days:
        problem = cp.Problem(cp.Minimize(cost + day @ big_p[:, 0]), rows)
        problem.solve(solver="CLARABEL", canon_backend="SCIPY")
        assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE), problem.status
        bills.append(feeder.hours * problem.value)
    return p.value if injections else np.array(bills)


def bid_bills(feeder, bid, days):
    """The bill for the bid's best schedule on each day."""
    schedules = [bid.respond(day) for day in days]
    return np.array(
        [s.cost + feeder.hours * day @ s.p_mw for s, day in zip(schedules, days, strict=True)]
    )


def value(feeder, bid, days=None, foresight=None):
    """The bid's saving against idle devices, as a share of the foresight saving, over all days."""
    days = price_days(feeder) if days is None else days
    idle = idle_bills(feeder, days).sum()
    best = foresight_bills(feeder, days) if foresight is None else foresight
    return (idle - bid_bills(feeder, bid, days).sum()) / (idle - best.sum())
