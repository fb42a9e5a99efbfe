"""Pictures of bids, schedules and voltages. Each takes and returns Matplotlib axes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.ticker import MaxNLocator

from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.schedule import Schedule
from vpp_pypsa.bid.series import by_snapshot, position_of
from vpp_pypsa.errors import InputError
from vpp_pypsa.report import regions
from vpp_pypsa.report.clock import period_edges, time_axis
from vpp_pypsa.report.style import BAND, BLUE, GREY, INK, ORANGE, OUTLINES, legend, per, prepare
from vpp_pypsa.report.tables import moments

if TYPE_CHECKING:
    from vpp_pypsa.feeder.model import Feeder

IMPORT_LABEL = "P imported (MW)"


def plot_region(
    bid: Bid,
    snapshot: Any = None,
    *,
    schedule: Schedule | None = None,
    currency: str = "",
    ax: Axes | None = None,
) -> Axes:
    """Draw one period's P-Q region, coloured by the least cost of each point.

    Parameters
    ----------
    bid
        Public or private.
    snapshot
        A timestamp, its text or its position. Left out: the first.
    schedule
        An award of this bid, which is marked in the region.
    currency
        A label for money, such as "EUR". Nothing is converted.
    ax
        The axes to draw on. Left out: a new figure.

    Examples
    --------
    >>> import vpp_pypsa as vpp
    >>> from vpp_pypsa.demo.case33bw import day_case
    >>> feeder = vpp.read_feeder(*day_case(periods=2))
    >>> vpp.plot_region(vpp.compute_bid(feeder), "2026-06-01 12:00").get_xlabel()
    'P imported (MW)'
    """
    _check(bid, schedule)
    period = _period(bid, snapshot)
    ax = region_axes(ax)
    scale = regions.cost_scale(ax, bid, [period], currency)
    regions.draw_costs(ax, bid, period, scale)
    if schedule is not None:
        legend(ax, [regions.draw_award(ax, schedule, period)], ["Schedule"])
    ax.set_title(moments(bid.snapshots)[period], loc="right", parse_math=False)
    return ax


def plot_regions(
    bids: Mapping[Any, Bid] | Iterable[Bid], snapshot: Any = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the edges of several bids' regions in one period.

    Parameters
    ----------
    bids
        `{label: bid}`, or a list of bids, which are then labelled by their methods.
    snapshot, ax
        As in `plot_region`.

    Examples
    --------
    >>> import vpp_pypsa as vpp
    >>> from vpp_pypsa.demo.case33bw import day_case
    >>> feeder = vpp.read_feeder(*day_case(periods=2))
    >>> ax = vpp.plot_regions([vpp.compute_bid(feeder, method) for method in ("robust", "dc")])
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['robust', 'dc']
    """
    if isinstance(bids, Mapping):
        labels, listed = [str(label) for label in bids], list(bids.values())
    else:
        listed = list(bids) if isinstance(bids, Iterable) else [bids]
        labels = [getattr(bid, "method", "") for bid in listed]
    if not listed:
        raise InputError("bids is empty. Give a dict such as {'robust': bid}, or a list of bids.")
    for bid in listed:
        _check(bid, None)
    periods = [_period(bid, snapshot) for bid in listed]
    ax = region_axes(ax)
    outlines = [
        regions.draw_outline(ax, bid, period, look)[-1]
        for bid, period, look in zip(listed, periods, cycle(OUTLINES))
    ]
    legend(ax, outlines, labels)
    ax.set_title(moments(listed[0].snapshots)[periods[0]], loc="right", parse_math=False)
    return ax


def plot_day(
    bid: Bid,
    schedule: Schedule | None = None,
    prices: Any = None,
    *,
    currency: str = "",
    ax: Axes | None = None,
) -> Axes:
    """Draw the import that the bid offers in each period, with the schedule and the price.

    Ramps and stores keep a schedule from reaching the band's edge in all periods at once.

    Parameters
    ----------
    bid, schedule, currency, ax
        As in `plot_region`.
    prices
        Per MWh, as in `bid.respond`. They get a second axis, on the right.

    Examples
    --------
    >>> import vpp_pypsa as vpp
    >>> from vpp_pypsa.demo.case33bw import day_case
    >>> feeder = vpp.read_feeder(*day_case(periods=2))
    >>> bid, prices = vpp.compute_bid(feeder), [20, 90]
    >>> ax = vpp.plot_day(bid, bid.respond(prices), prices)
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['Offered', 'Schedule', 'Price']
    """
    _check(bid, schedule)
    price = None if prices is None else by_snapshot(prices, bid.snapshots, "prices")
    ax = prepare(ax, "", IMPORT_LABEL)
    edges = period_edges(bid.snapshots, bid.hours)
    low, high = regions.import_span(bid)
    drawn: dict[str, Any] = {
        "Offered": ax.stairs(high, edges, baseline=low, fill=True, color=BAND, linewidth=1)
    }
    drawn["Offered"].sticky_edges.y.clear()
    steps: dict[str, Any] = {"edges": edges, "baseline": None}
    if schedule is not None:
        drawn["Schedule"] = ax.stairs(schedule.p_mw.to_numpy(), color=BLUE, linewidth=2.2, **steps)
    if price is not None:
        right: Any = ax.twinx()
        drawn["Price"] = right.stairs(price, color=ORANGE, linewidth=1.3, **steps)
        right.set_ylabel(f"Price ({per(currency, 'MWh')})", color=ORANGE, parse_math=False)
        right.tick_params(colors=ORANGE)
        right.spines[:].set_visible(False)
    time_axis(ax, bid.snapshots, edges)
    legend(ax, list(drawn.values()), list(drawn))
    return ax


def plot_voltage(feeder: Feeder, days: Any = None, *, ax: Axes | None = None) -> Axes:
    """Draw each bus's lowest and highest voltage along the feeder, between its limits.

    Parameters
    ----------
    feeder
        From `read_feeder`.
    days
        A result of `replay`, a list of them, or a study's `voltages.loc[site]`. Left out: the
        forecast, with the devices as the net and its profiles set them.
    ax
        As in `plot_region`.

    Examples
    --------
    >>> import vpp_pypsa as vpp
    >>> from vpp_pypsa.demo.case33bw import day_case
    >>> feeder = vpp.read_feeder(*day_case(periods=2))
    >>> vpp.plot_voltage(feeder).get_ylabel()
    'Voltage (pu)'
    """
    from vpp_pypsa.report.voltages import envelope

    profile = envelope(feeder, days)
    ax = prepare(ax, "Branches from the PCC", "Voltage (pu)")
    low, high = profile.segments(profile.low), profile.segments(profile.high)
    band = PolyCollection(
        list(np.hstack([low, high[:, ::-1]])), color=BAND, linewidth=0.5, zorder=0
    )
    ax.add_collection(band)
    drawn: dict[str, Any] = {}
    for label, values, segments, colour, extreme, lift in (
        ("Highest", profile.high, high, ORANGE, np.nanargmax, 7),
        ("Lowest", profile.low, low, BLUE, np.nanargmin, -14),
    ):
        drawn[label] = ax.add_collection(LineCollection(list(segments), color=colour))
        worst = extreme(values)
        place = profile.depth[worst], values[worst]
        ax.plot(*place, "o", color=colour, markersize=5)
        side = "right" if place[0] > profile.depth.max() / 2 else "left"
        text = f"{profile.labels[worst]}: {place[1]:.3f}"
        note = ax.annotate(text, place, (0, lift), textcoords="offset points", ha=side, size=9)
        note.set_parse_math(False)
        note.set(color=INK, bbox={"facecolor": "white", "linewidth": 0, "pad": 1, "alpha": 0.85})
    for limit in (profile.vm_min, profile.vm_max):
        # Each bus has its own limits. Equal ones join up to a line.
        depth, level = np.unique(np.column_stack([profile.depth, limit]), axis=0).T
        limits = ax.hlines(level, depth - 0.5, depth + 0.5, color=GREY, linewidth=1, zorder=1)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.margins(x=0.02, y=0.1)
    legend(ax, [*drawn.values(), limits], [*drawn, "Limits"])
    return ax


def region_axes(ax: Axes | None) -> Axes:
    """Axes for the P-Q plane."""
    return prepare(ax, IMPORT_LABEL, "Q imported (Mvar)")


def _check(bid: Any, schedule: Schedule | None) -> None:
    if not isinstance(bid, Bid):
        raise InputError(
            f"bid is a {type(bid).__name__}, not a Bid. Get one from compute_bid or load_bid."
        )
    if schedule is not None:
        bid.weights(schedule)  # refuses a schedule from another bid


def _period(bid: Bid, snapshot: Any) -> int:
    return 0 if snapshot is None else position_of(snapshot, bid.snapshots)
