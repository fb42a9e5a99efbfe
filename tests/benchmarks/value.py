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
    p, q, cost, rows = _devices(feeder)
    r, x = grid.impedance.real, grid.impedance.imag
    drop = 2 * (times(big_p, r) + times(big_q, x)) + times(current, r**2 + x**2)
    sides = [cp.vec(side, order="C") for side in (2 * unit_p, 2 * unit_q, unit_l - v)]
    demand_p = feeder.demand.real + times(v, grid.admittance.real) - p @ at
    demand_q = feeder.demand.imag - times(v, grid.admittance.imag) - q @ at
    rows += [
        big_p == demand_p + (big_p + times(current, r)) @ feeds,
        big_q == demand_q + (big_q + times(current, x)) @ feeds,
        v[:, 0] == feeder.vm_pcc**2,
        v[:, 1:] == v[:, parent] - drop[:, 1:],
        cp.SOC(cp.vec(unit_l + v, order="C"), cp.vstack(sides)),
        unit_l <= np.tile(np.minimum(grid.current_limit / size, 3) ** 2, (periods, 1)),
        v[:, 1:] >= np.tile(grid.squared_voltage_limits[0][1:], (periods, 1)),
        v[:, 1:] <= np.tile(grid.squared_voltage_limits[1][1:], (periods, 1)),
    ]
    for side, flow in enumerate((big_p, big_q)):
        rows += [
            flow[:, 0] >= np.maximum(feeder.pcc_min[:, side], -3 * size[0]),
            flow[:, 0] <= np.minimum(feeder.pcc_max[:, side], 3 * size[0]),
        ]
    bills = []
    for day in days:
        problem = cp.Problem(cp.Minimize(cost + day @ big_p[:, 0]), rows)
        problem.solve(
            solver="CLARABEL",
            canon_backend="SCIPY",
            direct_solve_method="qdldl",
            tol_gap_rel=1e-7,
            tol_feas=1e-7,
        )
        assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE), problem.status
        bills.append(feeder.hours * problem.value)
    return p.value if injections else np.array(bills)


def _between(low, high, rows):
    """A matrix within these limits, with a variable only where they differ."""
    free = np.flatnonzero(high > low)
    if not len(free):
        return cp.Constant(low)
    share = cp.Variable(len(free))
    rows += [share >= 0, share <= 1]
    place = sparse.csr_array(
        ((high - low).flat[free], (free, np.arange(len(free)))), (low.size, len(free))
    )
    return cp.reshape(place @ share, low.shape, order="C") + low


def _devices(feeder):
    """The devices' injections (periods, devices), their summed cost per hour, and their rows."""
    devices, highest, rows = feeder.devices, feeder.available(), []
    periods = len(highest)

    def each(values):
        return np.tile(values, (periods, 1))

    charge = _between(np.maximum(-highest, 0), np.maximum(-devices.p_min, 0), rows)
    discharge = _between(np.maximum(devices.p_min, 0), np.maximum(highest, 0), rows)
    p, q = discharge - charge, _between(devices.q_min, devices.q_max, rows)
    kinked = np.ptp(devices.cost_slope, axis=1) > 0
    cost = cp.sum(p @ (devices.cost_slope[:, 0] * ~kinked))
    cost += periods * devices.cost_intercept[~kinked].max(axis=1, initial=-np.inf).sum()
    if kinked.any():
        at = np.flatnonzero(kinked)
        pieces = zip(devices.cost_slope[at].T, devices.cost_intercept[at].T, strict=True)
        own = cp.Variable((periods, len(at)))
        rows += [own >= cp.multiply(each(a), p[:, at]) + each(b) for a, b in pieces]
        cost += cp.sum(own)
    if len(at := np.flatnonzero(devices.cost_quadratic)):
        cost += cp.sum_squares(cp.multiply(each(devices.cost_quadratic[at] ** 0.5), p[:, at]))
    if len(at := np.flatnonzero(np.isfinite(devices.s_max))):
        sides = [cp.vec(side[:, at], order="C") for side in (p, q)]
        rows.append(cp.SOC(np.tile(devices.s_max[at], periods), cp.vstack(sides)))
    for limit, sign in ((devices.ramp_up, 1), (devices.ramp_down, -1)):
        if len(at := np.flatnonzero(np.isfinite(limit))) and periods > 1:
            rows.append(sign * cp.diff(p[:, at], axis=0) <= each(limit[at])[1:])
    if len(at := np.flatnonzero(devices.is_store)):
        gain = cp.multiply(devices.efficiency_store, charge) - devices.outflow
        gain = (gain - cp.multiply(each(1 / devices.efficiency_dispatch), discharge))[:, at]
        floor = devices.energy_min.copy()
        floor[-1] = np.maximum(floor[-1], devices.energy_end)
        energy = _between(floor[:, at], devices.energy_max[:, at], rows)
        before = cp.vstack([devices.energy_start[None, at], energy[:-1]])
        rows.append(
            energy == cp.multiply(each(devices.retention[at]), before) + feeder.hours * gain
        )
    return p, q, cost, rows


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
