"""The devices' part of one period's convex model: the plan, its limits, its cost and its gains."""

import numpy as np

from vpp_pypsa.arrays import Floats
from vpp_pypsa.methods.robust.check.plan import Plan
from vpp_pypsa.methods.robust.check.problem import Problem
from vpp_pypsa.methods.solvers.conic import Affine, Program, stack

Ranges = tuple[Affine, Affine, Affine, Affine]


def free_plan(program: Program, problem: Problem, period: int) -> tuple[Plan[Affine], Affine]:
    """The bands and shares within the devices' limits, and the share that all plants follow."""
    errors, reach = problem.errors, problem.reach
    at = problem.reference[period]
    moves_p, moves_q = problem.moves[:, period]
    answers_p = moves_p & ~problem.rigid
    p_low = program.variables(reach * moves_p, at.real)
    p_high = program.variables(reach * answers_p, at.real) * ~problem.rigid + p_low * problem.rigid
    q_low = q_high = program.variables(reach * moves_q, at.imag)
    if problem.trims_q[period]:
        q_high = program.variables(reach * moves_q, at.imag)

    def shares(moves: np.ndarray, width: Floats) -> Affine:
        total = width[period, 0]
        return program.variables(moves * np.minimum(reach / total, 1) if total else 0 * reach)

    plants = problem.shortfall[period] > 0
    plan = Plan(
        p_low,
        p_high,
        q_low,
        q_high,
        rise=shares(answers_p, errors.p.up),
        fall=shares(answers_p, errors.p.down),
        q_rise=shares(moves_q & problem.answers_q, errors.q.up),
        q_fall=shares(moves_q & problem.answers_q, errors.q.down),
        cover=shares(answers_p, errors.short_below),
        follow=program.variables(plants * 1.0),
    )
    common = program.variables(np.array([plants.any() * 1.0]))
    rows = [
        *problem.overruns(period, plan),
        p_low - p_high,
        q_low - q_high,
        *(-share for share in plan.answers),
        *(share.sum() - 1.0 for share in plan.answers[:-1]),
        plan.cover.sum() - common,
        (common[np.zeros(len(reach), dtype=int)] - plan.follow) * plants,
        plan.follow - 1.0,
    ]
    program.nonpositive(stack(rows))
    _apparent_power(program, problem, period, problem.ranges(period, plan))
    return plan, common


def _apparent_power(program: Program, problem: Problem, period: int, ranges: Ranges) -> None:
    """(D2) as one cone for each fleet whose limits on P and Q do not already keep it."""
    devices = problem.devices
    limits = [
        (low[period], high[period])
        for low, high in ((devices.p_min, devices.p_max), (devices.q_min, devices.q_max))
    ]
    rated = np.flatnonzero(devices.overload(*limits) > problem.slack / 2)
    if not len(rated):
        return
    shares = []
    for low, high in (ranges[:2], ranges[2:]):
        shares.append(program.variables(np.ones(len(rated))))
        largest = shares[-1] * devices.s_max[rated]
        program.nonpositive(stack([high[rated] - largest, -low[rated] - largest]))
    one = Affine.of(np.ones(len(rated)))
    program.squares_within(shares, one, one)


def cost_bound(program: Program, problem: Problem, plan: Plan[Affine]) -> Affine:
    """At least the devices' cost at both ends of the trim, and so anywhere between."""
    devices = problem.devices
    size, slope = cost_size(problem), devices.cost_slope
    kinked, curved = np.ptp(slope, axis=1) > 0, np.flatnonzero(devices.cost_quadratic)
    new = np.diff(slope, axis=1, prepend=np.inf) != 0
    fleet, piece = np.nonzero(kinked[:, None] & new)
    cost = program.variables(size.sum(keepdims=True))
    for p in (plan.p_low, plan.p_high):
        each = program.variables(size * kinked)
        lines = p[fleet] * slope[fleet, piece] + devices.cost_intercept[fleet, piece]
        # Constants change no choice, and large ones would upset the scaling.
        at_rest = devices.cost_intercept.max(axis=1, initial=-np.inf)
        program.nonpositive(lines - at_rest[fleet] - each[fleet])
        squares = program.variables(np.ones(len(curved)))
        reach = problem.reach[curved]
        program.squares_within([p[curved] * (1 / reach)], squares, Affine.of(reach / reach))
        linear = (each + p * (slope[:, 0] * ~kinked)).sum()
        quadratic = (squares * (devices.cost_quadratic[curved] * reach**2)).sum()
        program.nonpositive(linear + quadratic - cost)
    return cost


def gains(program: Program, problem: Problem, period: int, ranges: Ranges) -> tuple[Affine, Affine]:
    """(D4) At most what each store gains over the period, and at least that."""
    _, stores = problem.linked
    devices, hours = problem.devices, problem.feeder.hours
    least, most = ranges[0][stores], ranges[1][stores]
    low = program.variables(hours * problem.reach[stores])
    for slope in devices.slopes:
        program.nonpositive(low + most * (hours * slope[period, stores]))
    return low, least * (-hours * problem.gain_slope[period, stores])


def cost_size(problem: Problem) -> Floats:
    """About the most that each fleet can cost in an hour."""
    devices, reach = problem.devices, problem.reach
    per_mw = np.abs(devices.cost_slope).max(axis=1, initial=0) + devices.cost_quadratic * reach
    return reach * np.where(per_mw > 0, per_mw, per_mw.max(initial=0) or 1.0)
