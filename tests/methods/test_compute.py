"""The arguments of `compute_bid`."""

import importlib.util

import numpy as np
import pandas as pd
import pytest

import vpp_pypsa as vpp
from tests.judge import assert_delivered
from tests.methods.nets import add_unit, hourly, line_net
from vpp_pypsa.methods.compute import price_curves
from vpp_pypsa.methods.solvers import conic


@pytest.fixture(scope="module")
def case():
    net = line_net(0.02, 0.02)
    add_unit(net, mvar=0.2, cost=[40])
    return net, vpp.read_feeder(net, hourly(load_0_p_mw=[1.0, 1.1, 0.9]))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"method": "ac"}, "'robust', 'scenario', 'dc'"),
        ({"critical": 2}, "critical="),
        ({"prices": [1, 2]}, "prices"),
        ({"prices": [1, np.nan, 2]}, "prices"),
        ({"solver": "simplex"}, "not installed"),
        ({"progress": "yes"}, "progress"),
    ],
)
def test_a_wrong_argument_is_named(case, arguments, words):
    with pytest.raises(vpp.InputError, match=words):
        vpp.compute_bid(case[1], **arguments)


def test_a_net_in_place_of_a_feeder_points_to_read_feeder(case):
    with pytest.raises(vpp.InputError, match="read_feeder"):
        vpp.compute_bid(case[0])


def test_several_curves_read_the_same_in_every_form(case):
    snapshots, curves = case[1].snapshots, np.array([[1.0, 2, 3], [4, 5, 6]])
    frame = pd.DataFrame(curves.T, index=snapshots)
    for form in (
        curves,
        curves.T,
        curves.tolist(),
        frame,
        frame.T,
        frame[::-1],
        [frame[0], frame[1]],
    ):
        assert price_curves(form, snapshots).tolist() == curves.tolist()


def test_progress_runs_up_to_its_total(case):
    steps = []
    vpp.compute_bid(case[1], progress=lambda done, total: steps.append(done / total))
    assert steps == sorted(steps) and (steps[0], steps[-1]) == (0, 1)


def test_a_solver_named_through_cvxpy_keeps_the_promise(case):
    net = case[0]
    feeder = vpp.read_feeder(net)
    bid = vpp.compute_bid(feeder, solver="scs")
    assert np.ptp(bid.vertices.p_mw) > 0.9
    assert_delivered(net, feeder, bid, bid.respond(-10))


def test_a_solver_without_cones_is_refused(case):
    with pytest.raises(vpp.SolverError, match="cone"):
        vpp.compute_bid(case[1], solver="highs")


@pytest.mark.skipif(importlib.util.find_spec("mosek") is not None, reason="MOSEK is installed")
def test_a_missing_mosek_names_the_extra(case):
    with pytest.raises(vpp.SolverError, match=r"vpp-pypsa\[mosek\]"):
        vpp.compute_bid(case[1], solver="mosek")


def test_a_solver_that_gives_nothing_is_a_solver_error(case, monkeypatch):
    monkeypatch.setattr(conic.Solver, "minimise", lambda *arguments: None)
    feeder = vpp.read_feeder(case[0], uncertainty={"load": 0.1}, tolerance_mw=0.01)
    with pytest.raises(vpp.SolverError):
        vpp.compute_bid(feeder)


def test_a_solvers_wrong_answers_never_enter_a_bid(case, monkeypatch):
    minimise, rng = conic.Solver.minimise, np.random.default_rng(0)

    def noisy(*arguments):
        x = minimise(*arguments)
        return x if x is None or rng.random() < 0.5 else x + rng.normal(0, 0.3, len(x))

    monkeypatch.setattr(conic.Solver, "minimise", noisy)
    net = line_net(0.05, 0.05)
    add_unit(net, high=3.0, mvar=1.0)
    feeder = vpp.read_feeder(net, vm_limits=(0.97, 1.03))
    bid = vpp.compute_bid(feeder)
    for corner in bid.region(bid.snapshots[0]).itertuples():
        assert_delivered(net, feeder, bid, bid.schedule(corner.p_mw, corner.q_mvar))
