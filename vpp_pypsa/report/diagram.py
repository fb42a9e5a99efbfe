"""A picture of the feeder, with its devices and the elements that bind."""

import json
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.transforms import ScaledTranslation

from vpp_pypsa.arrays import Floats
from vpp_pypsa.errors import InputError
from vpp_pypsa.feeder.grid import Tree
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.feeder.names import named
from vpp_pypsa.operation.operator import check_type
from vpp_pypsa.report.kinds import kinds_of
from vpp_pypsa.report.style import COLOURS, GREY, INK, RED, legend, prepare
from vpp_pypsa.report.tables import figure

LISTED = 6  # marks that get a number and a line of text; the others are only marked
MARKERS = "o^sDvP"
MARKER_STEP = 0.07  # inches between the markers of different kinds at one bus


def plot_feeder(
    feeder: Feeder,
    bottlenecks: pd.DataFrame | None = None,
    *,
    geodata: bool = True,
    currency: str = "",
    ax: Axes | None = None,
) -> Axes:
    """Draw the feeder with its flexible devices, and mark the elements whose limits bind.

    Parameters
    ----------
    feeder
        From `read_feeder`.
    bottlenecks
        The result of `bottlenecks`, or some of its rows. The first six are listed with their
        savings. The external grid and the tolerances are marked at the connection point.
    geodata
        Whether to place the buses by `net.bus.geo`. Without it, or where a bus has none, the
        feeder is drawn as a tree from left to right.
    currency
        A label for money, such as "EUR". Nothing is converted.
    ax
        The Matplotlib axes to draw on. Left out: a new figure.

    Examples
    --------
    >>> import vpp_pypsa as vpp
    >>> from vpp_pypsa.demo.case33bw import day_case
    >>> feeder = vpp.read_feeder(*day_case(periods=2))
    >>> ax = vpp.plot_feeder(feeder)
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['Connection point', 'unit', 'battery']
    """
    check_type("feeder", feeder, Feeder, "read_feeder")
    marks = _marks(feeder, bottlenecks, currency)
    tree = feeder.grid.tree
    place = _on_the_map(feeder) if geodata else None
    ax = prepare(ax, "", "")
    if place is None:
        place = _as_a_tree(tree)
        above = place[np.maximum(tree.parent, 0)]
        branches = np.stack([above, np.column_stack([above[:, 0], place[:, 1]]), place], axis=1)
    else:
        branches = np.stack([place[np.maximum(tree.parent, 0)], place], axis=1)
    ax.add_collection(LineCollection(list(branches), color=GREY, linewidth=1, zorder=1))
    ax.plot(*place.T, ".", color=GREY, markersize=3, zorder=1)
    keys = {"Connection point": ax.plot(*place[0], "s", color=INK, markersize=8)[0]}
    keys |= _draw_devices(ax, feeder, place)
    numbers: dict[tuple[float, float], list[str]] = {}
    for number, (node, is_branch, text) in enumerate(marks, start=1):
        at = branches[node, -2:].mean(axis=0) if is_branch else place[node]
        if is_branch:
            ax.plot(*branches[node, -2:].T, color=RED, linewidth=4, zorder=2, label=text)
        else:
            ax.plot(*at, "o", color=RED, fillstyle="none", ms=14, mew=2, zorder=4, label=text)
        if number <= LISTED:
            numbers.setdefault((at[0], at[1]), []).append(str(number))
    for point, own in numbers.items():
        look: dict[str, Any] = {"textcoords": "offset points", "color": RED, "weight": "bold"}
        ax.annotate(", ".join(own), point, (7, -15), **look)
    _list_below(ax, [text for *_, text in marks], bottlenecks is not None)
    ax.set(xticks=[], yticks=[])
    ax.spines[:].set_visible(False)
    ax.margins(0.07)
    legend(ax, list(keys.values()), list(keys))
    return ax


def _marks(feeder: Feeder, table: Any, currency: str) -> list[tuple[int, bool, str]]:
    """For each row its node, whether it is the branch to that node, and its line of text."""
    if table is None:
        return []
    if not isinstance(table, pd.DataFrame) or not {"limit", "saving"} <= set(table.columns):
        raise InputError("bottlenecks is not a table of limits. Give bottlenecks(feeder, prices).")
    grid = feeder.grid
    rated = zip(grid.ratings.labels, grid.ratings.node, strict=True)
    where = {label.replace(" ", "."): (int(node), True) for label, node in rated}
    where |= {f"bus.{bus}": (node, False) for bus, node in grid.node_of_bus.items()}
    at_the_pcc = (f"ext_grid.{feeder.ext_grid}", "tolerance_mw", "tolerance_mvar")
    where |= dict.fromkeys(at_the_pcc, (0, False))
    marks = []
    for element, limit, saving in table[["limit", "saving"]].itertuples():
        if element not in where:
            raise InputError(
                f"bottlenecks has {element!r}, which this feeder lacks. Give its own table."
            )
        what = element if element == limit else f"{named(feeder.net, element)}, {limit}"
        worth = "not valued" if np.isnan(saving) else f"easing it saves {figure(saving)} {currency}"
        marks.append((*where[element], f"{what}: {worth}".strip()))
    return marks


def _on_the_map(feeder: Feeder) -> Floats | None:
    """Each node's x and y, or None if a bus has none or all are in one place."""
    grid, geo = feeder.grid, feeder.net.bus.get("geo", {})
    place = np.full((len(grid.tree), 2), np.nan)
    for bus, node in grid.node_of_bus.items():
        try:
            place[node] = json.loads(geo[bus])["coordinates"][:2]
        except (KeyError, TypeError, ValueError):
            continue  # a bus that is switched to it may still give the node its place
    buses = place[list(grid.node_of_bus.values())]
    if not np.isfinite(buses).all() or not np.ptp(buses, axis=0).any():
        return None
    for node in np.flatnonzero(np.isnan(place[:, 0])).tolist():  # star points and open ends
        place[node] = place[grid.tree.parent[node]]
    return place


def _as_a_tree(tree: Tree) -> Floats:
    """x counts the branches from the PCC. Each end has a row, which its parents share."""
    is_end = tree.end == np.arange(len(tree)) + 1
    return np.column_stack([tree.along(np.ones(len(tree))) - 1, is_end - is_end.cumsum()])


def _draw_devices(ax: Axes, feeder: Feeder, place: Floats) -> dict[str, Any]:
    kinds = pd.Series(feeder.devices.node).groupby(kinds_of(feeder), sort=False)
    keys = {}
    taken = np.zeros(len(place), dtype=int)
    for (kind, nodes), colour, marker in zip(kinds, cycle(COLOURS), cycle(MARKERS)):
        nodes = nodes.unique()
        for row in np.unique(taken[nodes]):
            lifted = ax.transData + ScaledTranslation(
                0, MARKER_STEP * row, ax.figure.dpi_scale_trans
            )
            points = place[nodes[taken[nodes] == row]].T
            look: dict[str, Any] = {
                "color": colour,
                "markersize": 6,
                "mec": "white",
                "mew": 0.5,
                "zorder": 3,
            }
            keys[str(kind)] = ax.plot(*points, marker, transform=lifted, **look)[0]
        taken[nodes] += 1
    return keys


def _list_below(ax: Axes, texts: list[str], asked: bool) -> None:
    lines = [f"{number}  {text}" for number, text in enumerate(texts[:LISTED], start=1)]
    if len(texts) > LISTED:
        lines.append(f"{len(texts) - LISTED} more are marked without a number")
    if asked:
        text = "\n".join(lines) or "No limit binds"
        look: dict[str, Any] = {
            "size": "small",
            "color": RED if lines else GREY,
            "parse_math": False,
        }
        ax.set_xlabel(text, loc="left", multialignment="left", linespacing=1.4, **look)
