"""All VPPs as one sparse block of a linopy model. One call for each VPP would take far longer."""

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.bid.lp import SMALLEST_COEFFICIENT
from vpp_pypsa.market.components import parts
from vpp_pypsa.market.window import Window

VARIABLE = "vpp_mix"
# linopy pads all rows of a constraint to the longest, so rows up to this length get their own.
SHORT_ROW = 4


def add_block(model: linopy.Model, windows: list[Window], weightings: Floats) -> Ints:
    """Add the VPPs' variables, rows and costs. Returns where each VPP's variables start."""
    programs, costs = zip(*(window.problem(weightings) for window in windows), strict=True)
    starts = np.cumsum([0, *(program.width for program in programs)])
    columns = [pd.RangeIndex(starts[-1], name="vpp_column")]
    low, high, row_low, row_high = (
        np.concatenate([getattr(program, name) for program in programs])
        for name in ("low", "high", "row_low", "row_high")
    )
    mix = model.add_variables(
        xr.DataArray(low, columns), xr.DataArray(high, columns), name=VARIABLE
    )
    labels = mix.labels.to_numpy()

    matrix = sparse.csr_array(sparse.block_diag([program.matrix for program in programs]))
    equal, short = row_low == row_high, np.diff(matrix.indptr) <= SHORT_ROW
    for name, sign, chosen, bound in (
        ("equal", "=", equal, row_low),
        ("upper", "<=", ~equal & np.isfinite(row_high), row_high),
        ("lower", ">=", ~equal & np.isfinite(row_low), row_low),
    ):
        for suffix, rows in (("", chosen & ~short), ("_short", chosen & short)):
            _add_rows(model, f"vpp_{name}{suffix}", matrix[rows], labels, sign, bound[rows])
    _tie_links(model, windows, starts, labels)
    _add_costs(model, windows, weightings, np.concatenate(costs), labels)
    return starts


def _tie_links(model: linopy.Model, windows: list[Window], starts: Ints, labels: Ints) -> None:
    """Each link's power is the mix of its vertices' P."""
    mixes, scales = [], []
    for window, width in zip(windows, np.diff(starts), strict=True):
        mixing = window.vpp.bid.mixing
        rows = mixing.rows(mixing.offer.p_mw / mixing.unit)[window.periods]
        rows.resize((len(window.periods), width))
        mixes.append(rows)
        scales.append(np.full(len(window.periods), -1 / mixing.unit))
    links = _labels(model, "Link-p", [window.vpp.name for window in windows]).ravel()
    rows = sparse.hstack([sparse.block_diag(mixes), sparse.diags_array(np.concatenate(scales))])
    rows = sparse.csr_array(rows)
    rows.data[np.abs(rows.data) < SMALLEST_COEFFICIENT] = 0
    rows.eliminate_zeros()
    _add_rows(model, "vpp_import", rows, np.concatenate([labels, links]), "=", np.zeros(len(links)))


def _add_costs(
    model: linopy.Model, windows: list[Window], weightings: Floats, costs: Floats, labels: Ints
) -> None:
    stores = _labels(model, "Store-e", [parts(window.vpp.name)["Store"] for window in windows])
    # The stores' cost of 1 only stood in for the VPPs' while PyPSA built its objective.
    costs = np.concatenate([costs, np.tile(-weightings, len(windows))])
    labels = np.concatenate([labels, stores.ravel()])
    used = (costs != 0) & (labels >= 0)
    terms = xr.Dataset({"coeffs": ("_term", costs[used]), "vars": ("_term", labels[used])})
    model.objective = model.objective.expression + linopy.LinearExpression(terms, model)


def _labels(model: linopy.Model, variable: str, names: list[str]) -> Ints:
    """(names, snapshots) linopy's numbers for one of PyPSA's variables, or −1 for none."""
    labels = model[variable].labels.reindex(name=names, fill_value=-1)
    return labels.transpose("name", "snapshot").to_numpy()


def _add_rows(
    model: linopy.Model, name: str, rows: sparse.csr_array, labels: Ints, sign: str, bound: Floats
) -> None:
    if not len(bound):
        return
    lengths = np.diff(rows.indptr)
    filled = np.arange(max(lengths.max(), 1)) < lengths[:, None]
    coefficients, variables = np.zeros(filled.shape), np.full(filled.shape, -1, labels.dtype)
    coefficients[filled], variables[filled] = rows.data, labels[rows.indices]
    index = pd.RangeIndex(len(bound), name=f"{name}_row")
    dims = (index.name, "_term")
    terms = xr.Dataset(
        {"coeffs": (dims, coefficients), "vars": (dims, variables)}, coords={index.name: index}
    )
    expression = linopy.LinearExpression(terms, model)
    model.add_constraints(expression, sign, xr.DataArray(bound, [index]), name=name)
