"""The table of the limits that bind, with what easing each saves."""

import warnings
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from vpp_pypsa.arrays import Floats
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.series import by_snapshot
from vpp_pypsa.errors import InputError, VppWarning
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.feeder.names import name_of
from vpp_pypsa.methods.compute import Progress, compute_bid, reporting
from vpp_pypsa.methods.solvers.choice import checked_solver
from vpp_pypsa.operation.operator import check_bid, check_type
from vpp_pypsa.studies.bottlenecks.binding import Binding, binding
from vpp_pypsa.studies.bottlenecks.savings import Savings
from vpp_pypsa.studies.checks import check_count

MOST = 12  # each takes up to a quarter of a bid's time
COLUMNS = ("name", "limit", "eased", "periods", "saving")


def bottlenecks(
    feeder: Feeder,
    prices: Any,
    *,
    bid: Bid | None = None,
    most: int = MOST,
    solver: str | None = None,
    progress: Progress = None,
) -> pd.DataFrame:
    """Find the limits that hold a robust bid back at these prices, and what easing each saves.

    It covers voltages, the ratings of lines and transformers, the external grid's limits and the
    tolerances. Each element is eased alone: a voltage limit by 0.01 pu, any other by 10 %.

    Parameters
    ----------
    feeder
        From `read_feeder`.
    prices
        Per MWh: a Series by snapshot, a sequence or one number.
    bid
        This feeder's private robust bid, if you have it. That saves computing one.
    most
        How many elements to value. If more bind, those that can free the least power get a
        `saving` of NaN, with a warning.
    solver
        An installed cvxpy solver, as in `compute_bid`.
    progress
        True for a progress bar, or a function of the steps done and the steps of each stage.

    Returns
    -------
    DataFrame
        By element, such as "line.16", "bus.17", "ext_grid.0" or "tolerance_mw", with the largest
        saving first. It has the element's `name` in the net, its `limit`, how that is `eased`, the
        list of the `periods` in which it binds, and the `saving`: by how much the bill over the
        horizon falls. It is empty if only the devices limit the bid.

    Examples
    --------
    >>> import vpp_pypsa as vpp
    >>> from vpp_pypsa.demo.case33bw import day_case
    >>> net, forecast = day_case(periods=2)
    >>> net.ext_grid["min_p_mw"] = -1.0
    >>> found = vpp.bottlenecks(vpp.read_feeder(net, forecast), prices=[20, 150])
    >>> found.loc["ext_grid.0", ["limit", "eased"]].tolist()
    ['min_p_mw', '-1 to -1.1 MW']
    """
    check_type("feeder", feeder, Feeder, "read_feeder")
    price = by_snapshot(prices, feeder.snapshots, "prices")
    check_count("most", most, 0, np.inf)
    table = valued_limits(feeder, price, bid, most, checked_solver(solver), progress)
    if len(table) > most:
        message = (
            f"{len(table)} elements bind, and only the {most} that can free the most power have a "
            f"saving. Pass most={len(table)} to value them all."
        )
        warnings.warn(message, VppWarning, stacklevel=2)
    return table


def valued_limits(
    feeder: Feeder,
    price: Floats,
    bid: Bid | None,
    most: int,
    solver: str | None,
    progress: Progress = None,
) -> pd.DataFrame:
    """The table of `bottlenecks`, with no warning for the savings that it lacks."""
    if bid is None:
        bid = compute_bid(feeder, prices=price, solver=solver, progress=progress)
    check_bid(feeder, bid)
    if bid.method != "robust":
        raise InputError(f"bid is a {bid.method} bid. Give a robust one, or leave it out.")
    savings = Savings(feeder, bid, price, solver)
    reached = binding(feeder, savings.bid, savings.bid.respond(price))
    by_element: dict[str, list[Binding]] = defaultdict(list)
    for found in sorted(reached, key=lambda found: -found.promise):
        by_element[found.limit.element(feeder)].append(found)
    rows = {element: _row(feeder, element, own) for element, own in by_element.items()}
    valued = list(by_element)[:most]
    with reporting(progress, "bottlenecks") as report:
        amounts = savings.each([[found.limit for found in by_element[one]] for one in valued])
        for done, (element, amount) in enumerate(zip(valued, amounts, strict=True), start=1):
            rows[element]["saving"] = amount
            report(done, len(valued))
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), str, name="element"), COLUMNS)
    return table.astype({"saving": float}).sort_values("saving", ascending=False, kind="stable")


def _row(feeder: Feeder, element: str, own: list[Binding]) -> dict[str, Any]:
    return {
        "name": name_of(feeder.net, element),
        "limit": " and ".join(found.limit.name for found in own),
        "eased": " and ".join(found.limit.in_words(feeder) for found in own),
        "periods": feeder.snapshots[np.any([found.periods for found in own], axis=0)].tolist(),
        "saving": np.nan,
    }
