"""A named solver's inaccurate solves are counted."""

import numpy as np
import pytest

from vpp_pypsa import VppWarning
from vpp_pypsa.methods.solvers import accuracy
from vpp_pypsa.methods.solvers.conic import Affine, Program, Solver


def lowest_on_a_disc():
    program = Program()
    x = program.variables(np.ones(2))
    program.squares_within([x[0], 30 * x[1]], Affine.of(1.0), Affine.of(1.0))
    with accuracy.watching("SCS"):
        return Solver(program, "SCS").minimise(np.array([1.0, 30.0]))


def test_an_accurate_solver_gives_no_warning():
    np.testing.assert_allclose(lowest_on_a_disc() * [1, 30], -np.sqrt(0.5), atol=1e-4)


def test_inaccurate_solves_give_a_warning(monkeypatch):
    monkeypatch.setattr("vpp_pypsa.methods.solvers.conic.RESIDUAL", -1.0)
    with pytest.warns(VppWarning, match="SCS solved 1 of 1 programs inaccurately"):
        lowest_on_a_disc()
