"""All VPPs as one sparse block of a linopy model. One call for each VPP would take far longer."""

from dataclasses import dataclass
from itertools import pairwise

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
# linopy pads all rows of a constraint to the longest, so each of these lengths ends a constraint.
ROW_LENGTHS = {"_short": 4, "": 256, "_long": np.inf}


@dataclass(frozen=True, eq=False)
class Block:
    """The VPPs of one model."""

    windows: list[Window]
    starts: Ints  # (windows + 1,) where each VPP's share of `VARIABLE` begins
    cost_per_h: sparse.csr_array  # (windows × snapshots, variables) of all copies
    removed: frozenset[str] = frozenset()  # the VPPs that have left the network since

    def shares(self, solution: Floats) -> list[tuple[Window, Floats]]:
        """Each VPP with its part of the solution."""
        return list(zip(self.windows, np.split(solution, self.starts[1:-1]), strict=True))


def add_block(model: linopy.Model, windows: list[Window], weightings: Floats) -> Block:
    """Add the VPPs' variables, rows and costs. `weightings` are those of all the snapshots."""
    problems = [window.problem(weightings) for window in windows]
    programs = [problem.program for problem in problems]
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

    matrix = _diagonal([program.matrix for program in programs])
    equal, lengths = row_low == row_high, np.diff(matrix.indptr)
    for name, sign, chosen, bound in (
        ("equal", "=", equal, row_low),
        ("upper", "<=", ~equal & np.isfinite(row_high), row_high),
        ("lower", ">=", ~equal & np.isfinite(row_low), row_low),
    ):
        for suffix, (least, most) in zip(
            ROW_LENGTHS, pairwise([0, *ROW_LENGTHS.values()]), strict=True
        ):
            rows = chosen & (lengths > least) & (lengths <= most)
            _add_rows(model, f"vpp_{name}{suffix}", matrix[rows], labels, sign, bound[rows])
    _tie_links(model, windows, [problem.import_mw for problem in problems], labels)
    costs = [w.vpp.copies * p.cost_per_h for w, p in zip(windows, problems, strict=True)]
    block = Block(windows, starts, _diagonal(costs))
    _add_costs(model, block, weightings[windows[0].snapshots], labels)
    return block


def expression(
    model: linopy.Model, rows: sparse.csr_array, labels: Ints, indexes: list[pd.Index]
) -> linopy.LinearExpression:
    """`rows` times the variables with these labels, with a row for each entry of the indexes."""
    lengths = np.diff(rows.indptr)
    filled = np.arange(max(lengths.max(), 1)) < lengths[:, None]
    coefficients, variables = np.zeros(filled.shape), np.full(filled.shape, -1, labels.dtype)
    coefficients[filled], variables[filled] = rows.data, labels[rows.indices]
    dims, shape = (*(index.name for index in indexes), "_term"), (*map(len, indexes), -1)
    terms = {
        "coeffs": (dims, coefficients.reshape(shape)),
        "vars": (dims, variables.reshape(shape)),
    }
    return linopy.LinearExpression(xr.Dataset(terms, {i.name: i for i in indexes}), model)


def _diagonal(blocks: list[sparse.csr_array]) -> sparse.csr_array:
    return sparse.csr_array(sparse.block_diag(blocks))


def _tie_links(
    model: linopy.Model, windows: list[Window], imports: list[sparse.csr_array], labels: Ints
) -> None:
    """Each link's power is the import of all its copies. Both sides share that factor's size."""
    mixes, scales = [], []
    for window, rows in zip(windows, imports, strict=True):
        root, unit = np.sqrt(window.vpp.copies), window.vpp.bid.mixing.unit
        mixes.append(rows * (root / unit))
        scales.append(np.full(rows.shape[0], -1 / (root * unit)))
    links = _labels(model, "Link-p", [window.vpp.name for window in windows]).ravel()
    rows = sparse.hstack([_diagonal(mixes), sparse.diags_array(np.concatenate(scales))])
    rows = sparse.csr_array(rows)
    rows.data[np.abs(rows.data) < SMALLEST_COEFFICIENT] = 0
    rows.eliminate_zeros()
    _add_rows(model, "vpp_import", rows, np.concatenate([labels, links]), "=", np.zeros(len(links)))


def _add_costs(model: linopy.Model, block: Block, weightings: Floats, labels: Ints) -> None:
    names = [parts(window.vpp.name)["StorageUnit"] for window in block.windows]
    weightings = np.tile(weightings, len(names))
    # The spill cost of 1 only stood in for the VPPs' while PyPSA built its objective.
    costs = np.concatenate([weightings @ block.cost_per_h, -weightings])
    labels = np.concatenate([labels, _labels(model, "StorageUnit-spill", names).ravel()])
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
    if len(bound):
        index = pd.RangeIndex(len(bound), name=f"{name}_row")
        left = expression(model, rows, labels, [index])
        model.add_constraints(left, sign, xr.DataArray(bound, [index]), name=name)
