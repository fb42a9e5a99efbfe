"""The swings, the enclosure and the check, against brute force and pandapower."""

import copy
import itertools
from dataclasses import replace
from functools import cache

import numpy as np
import pandapower as pp
import pytest

import vpp_pypsa as vpp
from tests.feeder.tap_nets import KINDS, tap_net
from tests.methods.nets import add_unit, line_net
from tests.random_nets import random_net
from vpp_pypsa.methods.fleets.proportional import alone
from vpp_pypsa.methods.robust.check.certify import certify, swings_of
from vpp_pypsa.methods.robust.check.enclosure import widened
from vpp_pypsa.methods.robust.check.plan import Plan, steady
from vpp_pypsa.methods.robust.check.problem import Problem
from vpp_pypsa.methods.robust.check.swing import errors_of

FIRST = np.array([0])
ACCURACY = 1e-6  # of runpp


def problem_of(feeder, reference=None):
    zero = np.zeros(feeder.devices.p_min.shape)
    reference = zero + (0j if reference is None else reference)
    return Problem(feeder, errors_of(feeder), alone(feeder), reference, zero)


def random_plan(feeder, rng):
    """Narrow bands at random places, and shares that add up to less than 1."""
    devices, bands = feeder.devices, []
    for low, high in ((devices.p_min, feeder.available()), (devices.q_min, devices.q_max)):
        start = low + (high - low) * rng.uniform(0.1, 0.7, low.shape)
        bands += [start, start + (high - low) * rng.uniform(0, 0.05, low.shape)]
    rise, fall, q_rise, q_fall, cover = rng.dirichlet(np.ones(len(devices) + 1), (5, 1))[..., 1:]
    follow = rng.uniform(0.6, 1, cover.shape) * (errors_of(feeder).shortfall > 0)
    return Plan(*bands, rise, fall, q_rise, q_fall, 0.6 * cover, follow)


def answered(feeder, plan, p_mw):
    """For the sources at `p_mw` (..., sources): their errors in demand, and the plan's answer."""
    sources, plants = feeder.sources, feeder.sources.device >= 0
    error = sources.factor * (p_mw - sources.p_mw[0]) * (1 + 1j * sources.q_per_p[0])
    short = np.zeros((*p_mw.shape[:-1], len(feeder.devices)))
    short[..., sources.device[plants]] = error.real[..., plants].clip(min=0)
    error[..., plants] = 0
    total = error.sum(axis=-1, keepdims=True)
    p = np.where(total.real > 0, plan.rise[0], plan.fall[0]) * total.real
    p += plan.cover[0] * short.sum(axis=-1, keepdims=True) - plan.follow[0] * short
    return error, p + 1j * np.where(total.imag > 0, plan.q_rise[0], plan.q_fall[0]) * total.imag


def corner_flows(feeder, plan):
    """The change of each lossless flow at each corner of the set, and with some errors at 0."""
    sources, tree = feeder.sources, feeder.grid.tree
    uncertain = np.flatnonzero(sources.low_mw[0] < sources.high_mw[0])
    signs = np.array(list(itertools.product((-1, 0, 1), repeat=len(uncertain))))
    corners = np.zeros((len(signs), len(sources.labels)))
    corners[:, uncertain] = signs
    corners = corners[np.abs(signs).sum(axis=1) <= (feeder.budget or np.inf)]
    p_mw = np.select([corners < 0, corners > 0], [sources.low_mw, sources.high_mw], sources.p_mw)
    error, answer = answered(feeder, plan, p_mw)
    return tree.below(tree.gather(sources.node, error) - tree.gather(feeder.devices.node, answer))


@pytest.mark.parametrize(("seed", "plants"), [(0, 0), (1, 1), (2, 2), (3, 2)])
def test_the_swings_are_the_worst_corners_and_a_bound_under_a_budget(seed, plants):
    rng = np.random.default_rng(seed)
    net = random_net(seed, buses=7, features=(), devices=["unit", "store", *["plant"] * plants])
    fixed = net.load.index[~net.load.controllable.astype(bool)][:5]
    widths = {f"load.{index}": rng.uniform(0.1, 0.5) for index in fixed}
    if plants:
        widths |= {f"sgen.{i}": 0.3 for i in net.sgen.index[net.sgen.curtailable.eq(True)]}
    whole = vpp.read_feeder(net, uncertainty=widths)
    for budget in (None, None, None, 1, 2, 3):
        feeder = replace(whole, budget=budget)
        plan = random_plan(feeder, rng)
        flows = corner_flows(feeder, plan)
        worst = np.array([side.max(axis=0) for x in (flows.real, flows.imag) for side in (x, -x)])
        bound = np.array(swings_of(problem_of(feeder), FIRST, plan))[:, 0]
        assert worst.max() > 0.01
        assert (bound >= worst - 1e-12).all()
        assert budget or bound == pytest.approx(worst, abs=1e-12)


def run(net, feeder, plan, rng):
    """pandapower at a random corner of the errors, the supply and the trims, from any taps."""
    sources, devices = feeder.sources, feeder.devices
    p_mw = np.where(
        rng.random(len(sources.labels)) < rng.random(), sources.low_mw, sources.high_mw
    )[0]
    _, injection = answered(feeder, plan, p_mw)
    injection += plan[rng.integers(2)][0] + 1j * plan[2 + rng.integers(2)][0]
    q_mvar = sources.q_mvar[0] + sources.q_per_p[0] * (p_mw - sources.p_mw[0])
    rows = zip(
        sources.labels + devices.labels,
        np.append(p_mw, injection.real / devices.factor),
        np.append(q_mvar, injection.imag / devices.q_factor),
        strict=True,
    )
    for label, p, q in rows:
        table, index = label.split(".")
        net[table].loc[int(index), ["p_mw", "q_mvar"]] = p, q
    net.ext_grid["vm_pu"] = rng.choice(feeder.supply_range[:, 0])
    if len(feeder.taps):
        table = net[feeder.taps.labels[0].split(".")[0]]
        table["tap_pos"] = float(rng.integers(table.tap_min.max(), table.tap_max.min() + 1))
    pp.runpp(net, run_control=True, numba=False)


@pytest.mark.parametrize("case", [0, 1, 3, *KINDS])
def test_pandapowers_solution_lies_inside_the_enclosure(case):
    rng = np.random.default_rng(KINDS.index(case) if case in KINDS else case)
    if case in KINDS:
        net, width = tap_net(case), 0.04
    else:
        net, width = random_net(case, buses=6, devices=["unit", "store", "load"]), 0.01 * (case % 2)
    supply = net.ext_grid.vm_pu.iloc[0] + np.array([-width, width])
    feeder = vpp.read_feeder(net, uncertainty={"load": 0.2}, pcc_voltage=supply)
    plan, grid = random_plan(feeder, rng), feeder.grid
    problem = problem_of(feeder, plan.p_low + 1j * plan.q_low)
    verdict = certify(problem, FIRST, plan)
    box, (buses, nodes) = verdict.worst, map(list, zip(*grid.node_of_bus.items(), strict=True))
    p_low, p_high, q_low, q_high = (f[0, 0] for f in widened(box, swings_of(problem, FIRST, plan)))
    most = np.sqrt(1 + verdict.excess["current"][0])  # passes 1 before any of the node's ratings
    for _ in range(2 if case in KINDS else 4):
        run(net, feeder, plan, rng)
        v = (net.res_bus.vm_pu[buses].to_numpy() / grid.voltage_base[nodes]) ** 2
        assert (box.v_low[0, nodes] - ACCURACY <= v).all()
        assert (v <= box.v_high[0, nodes] + ACCURACY).all()
        p, q = net.res_ext_grid.loc[feeder.ext_grid]
        assert p_low - ACCURACY <= p <= p_high + ACCURACY
        assert q_low - ACCURACY <= q <= q_high + ACCURACY
        labels, ratings = np.array(grid.ratings.labels), grid.ratings
        shunt = np.abs(ratings.shunt) * np.sqrt(grid.squared_voltage_limits[1][ratings.node])
        for table in ("line", "trafo"):
            allowed = net[table].reindex(columns=["max_loading_percent"]).iloc[:, 0].fillna(100)
            for index, share in (net[f"res_{table}"].loading_percent / allowed).items():
                if (own := labels == f"{table} {index}").any():
                    assert share <= (most[ratings.node] + shunt)[own].max() + ACCURACY


def set_limit(table, column, index=slice(None)):
    def change(net, value):
        net[table].loc[index, column] = value
        return {}

    return change


# For each limit: the way to tighten it, its value at the worst corner, and how to set it.
LIMITS = {
    "voltage_low": (1, lambda net: net.res_bus.vm_pu[1], set_limit("bus", "min_vm_pu", 1)),
    "current": (
        -1,
        lambda net: net.res_line.i_ka[0] * 100,
        lambda net, ka: set_limit("line", "max_i_ka")(net, ka / 100),
    ),
    "most P": (-1, lambda net: net.res_ext_grid.p_mw[0], set_limit("ext_grid", "max_p_mw")),
    "most Q": (-1, lambda net: net.res_ext_grid.q_mvar[0], set_limit("ext_grid", "max_q_mvar")),
    "tolerance_mw": (
        -1,
        lambda net: net.res_ext_grid.p_mw[0] - net["planned_mw"],
        lambda net, mw: {"tolerance_mw": mw},
    ),
    "device P": (-1, lambda net: 0.4, set_limit("sgen", "max_p_mw")),
    "device Q": (-1, lambda net: 0.3, set_limit("sgen", "max_q_mvar")),
    "device MVA": (-1, lambda net: 0.5, set_limit("sgen", "max_s_mva")),
}


def loaded_line():
    return copy.deepcopy(_loaded_line())


@cache
def _loaded_line():
    net = line_net(r_pu=0.02, x_pu=0.02)
    net.load["q_mvar"] = 0.5
    unit = add_unit(net, mvar=0.5)
    net.sgen.loc[unit, ["p_mw", "q_mvar"]] = 0.4, 0.3
    return net


@pytest.fixture(scope="module")
def worst_corner():
    net = loaded_line()
    pp.runpp(net, numba=False)
    net["planned_mw"] = net.res_ext_grid.p_mw[0]
    net.load[["p_mw", "q_mvar"]] *= 1.1
    net.ext_grid["vm_pu"] = 0.99
    pp.runpp(net, numba=False)
    return net


def is_safe(net, plan=None, reference=0.4 + 0.3j, **options):
    feeder = vpp.read_feeder(net, uncertainty={"load": 0.1}, pcc_voltage=(0.99, 1.01), **options)
    plan = plan or steady(np.array([[0.4 + 0.3j]]))
    return bool(certify(problem_of(feeder, reference), FIRST, plan).safe[0])


@pytest.mark.parametrize("name", LIMITS)
def test_a_plan_just_past_a_limit_is_rejected_and_one_just_inside_is_not(worst_corner, name):
    way, measure, change = LIMITS[name]
    for margin, safe in ((-1e-4, True), (1e-4, False)):
        net = loaded_line()
        options = change(net, measure(worst_corner) + way * margin)
        assert is_safe(net, **options) == safe


def test_a_plan_just_past_the_highest_voltage_is_rejected():
    net = loaded_line()
    net.load[["p_mw", "q_mvar"]] *= 0.9
    net.ext_grid["vm_pu"] = 1.01
    pp.runpp(net, numba=False)
    for margin, safe in ((1e-4, True), (-1e-4, False)):
        tight = loaded_line()
        tight.bus.loc[1, "max_vm_pu"] = net.res_bus.vm_pu[1] + margin
        assert is_safe(tight) == safe


def test_away_from_the_tangent_a_plan_needs_a_band_that_covers_the_losses():
    fixed = steady(np.array([[0.4 + 0.3j]]))
    assert not is_safe(loaded_line(), fixed, reference=0.9 + 0.3j)
    assert is_safe(loaded_line(), fixed._replace(p_high=fixed.p_high + 0.02), reference=0.9 + 0.3j)


def test_a_plan_that_could_move_a_held_tap_is_rejected():
    net = tap_net("hv tap")
    feeder = vpp.read_feeder(net, vm_limits=(0.9, 1.1))
    feeder = replace(feeder, taps=replace(feeder.taps, held=np.ones((1, 1), dtype=bool)))
    moves = []
    for q_mvar in (-2.0, 0.0, 2.0):
        net.sgen.loc[1, "q_mvar"], net.trafo["tap_pos"] = q_mvar, feeder.taps.planned[0, 0]
        pp.runpp(net, run_control=True, numba=False)
        moves.append(net.trafo.tap_pos[0] != feeder.taps.planned[0, 0])
        point = np.array([[1j * q_mvar]])
        assert certify(problem_of(feeder, point), FIRST, steady(point)).safe[0] != moves[-1]
    assert set(moves) == {True, False}
