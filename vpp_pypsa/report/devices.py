"""A picture of what the devices do over a day, and of how full the stores are."""

from collections.abc import Iterable
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from vpp_pypsa.arrays import Floats
from vpp_pypsa.errors import InputError
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.feeder.names import name_of, named
from vpp_pypsa.operation.operator import check_type
from vpp_pypsa.operation.replay import Replay
from vpp_pypsa.report.clock import period_edges, time_axis
from vpp_pypsa.report.kinds import kinds_of
from vpp_pypsa.report.style import COLOURS, GREY, INK, legend, prepare

WIDTH, POWER_HEIGHT, STORE_HEIGHT = 7.0, 3.2, 1.25  # inches
Groups = dict[str, list[int]]  # a label, and its devices' places in `Devices`


def plot_devices(
    feeder: Feeder,
    day: Replay | pd.DataFrame,
    by: str = "kind",
    *,
    devices: str | Iterable[str] | None = None,
    figure: FigureBase | None = None,
) -> list[Axes]:
    """Draw the devices' power over a day, and below it each store's level between its limits.

    Parameters
    ----------
    feeder
        From `read_feeder`.
    day
        A result of `replay`, or the set-points in MW that `Operator.run` returns.
    by
        "kind" adds up the cars, the batteries and so on. "device" shows each under its own name.
        Beyond eight, those that move the least energy are added up as "others".
    devices
        Only these, by key ("storage.3") or by their names in the net. Left out: all.
    figure
        An empty Matplotlib figure or subfigure to draw on. Left out: a new figure.

    Returns
    -------
    list of Axes
        The power in MW, with consumption positive, and then the levels in MWh.

    Examples
    --------
    >>> import vpp_pypsa as vpp
    >>> from vpp_pypsa.demo.case33bw import day_case
    >>> feeder = vpp.read_feeder(*day_case(periods=2))
    >>> bid = vpp.compute_bid(feeder)
    >>> day = vpp.replay(feeder, bid, bid.respond([20, 90]))
    >>> power, *stores = vpp.plot_devices(feeder, day, by="device")
    >>> [ax.get_title("left") for ax in stores]
    ['battery 13', 'battery 29']
    """
    check_type("feeder", feeder, Feeder, "read_feeder")
    if by not in ("kind", "device"):
        raise InputError(f"by is {by!r}. Give 'kind' or 'device'.")
    if figure is not None and not isinstance(figure, FigureBase):
        raise InputError(
            f"figure is a {type(figure).__name__}. Give an empty Matplotlib figure or subfigure: "
            "this plot makes its own axes."
        )
    injection = _injection(feeder, day)
    groups = _groups(feeder, _chosen(feeder, devices), by, injection)
    colours = dict(zip(groups, cycle(COLOURS)))
    is_store = feeder.devices.is_store
    stores = {k: kept for k, own in groups.items() if (kept := [d for d in own if is_store[d]])}
    heights = [POWER_HEIGHT, *[STORE_HEIGHT] * len(stores)]
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=(WIDTH, sum(heights) + 0.5), layout="constrained")
    grid = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)
    axes = list(grid[:, 0])
    edges = period_edges(feeder.snapshots, feeder.hours)
    drawn = {label: -injection[:, own].sum(axis=1) for label, own in groups.items()}
    _draw_power(axes[0], edges, drawn, colours)
    levels = feeder.devices.levels(injection)
    for ax, (label, own) in zip(axes[1:], stores.items(), strict=True):
        _draw_level(ax, edges, feeder, levels, own, colours[label])
        ax.set_title(label, loc="left", size="medium", pad=3, parse_math=False)
    if stores:
        axes[1].set_title("level and limits", loc="right", size="small", pad=3, color=GREY)
    time_axis(axes[-1], feeder.snapshots, edges)
    return axes


def _injection(feeder: Feeder, day: Any) -> Floats:
    frame = day.set_points if isinstance(day, Replay) else day
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"day is a {type(day).__name__}. Give replay(feeder, bid, schedule), or the set-points "
            "from Operator.run."
        )
    keys = pd.Index([f"{label}.p_mw" for label in feeder.devices.labels])
    missing = keys.difference(frame.columns, sort=False)
    if len(missing) or len(frame) != len(feeder.snapshots):
        lacks = f"no column {missing[0]}" if len(missing) else f"{len(frame)} periods"
        raise InputError(
            f"day has {lacks}. Give a whole day of this feeder, which has "
            f"{len(feeder.snapshots)} periods."
        )
    return frame[keys].to_numpy(float) * feeder.devices.factor


def _chosen(feeder: Feeder, devices: str | Iterable[str] | None) -> list[int]:
    labels = feeder.devices.labels
    if not labels:
        raise InputError("The feeder has no flexible device to draw. Set controllable=True on one.")
    if devices is None:
        return list(range(len(labels)))
    several = isinstance(devices, Iterable) and not isinstance(devices, str)
    wanted = [str(one) for one in (devices if several else [devices])]
    called = [{label, name_of(feeder.net, label) or label} for label in labels]
    unknown = [one for one in wanted if not any(one in own for own in called)]
    if unknown or not wanted:
        fault = f"has {unknown[0]!r}, which is no flexible device" if unknown else "is empty"
        raise InputError(f"devices {fault}. Give keys such as {labels[0]!r}, or names in the net.")
    return [place for place, own in enumerate(called) if not own.isdisjoint(wanted)]


def _groups(feeder: Feeder, chosen: list[int], by: str, injection: Floats) -> Groups:
    labels = kinds_of(feeder) if by == "kind" else _own_names(feeder)
    groups: Groups = {}
    for place in chosen:
        groups.setdefault(labels[place], []).append(place)
    if len(groups) > len(COLOURS):
        moved = np.abs(injection).sum(axis=0)
        least = sorted(groups, key=lambda label: -moved[groups[label]].sum())[len(COLOURS) - 1 :]
        others = [place for label in least for place in groups.pop(label)]
        return groups | {f"{len(others)} others": others}
    return groups


def _own_names(feeder: Feeder) -> list[str]:
    """Each device's name, with its key where the name alone does not tell it from another."""
    labels = feeder.devices.labels
    names = pd.Index([name_of(feeder.net, label) or label for label in labels])
    shared = names.duplicated(keep=False)
    return [named(feeder.net, labels[k]) if shared[k] else names[k] for k in range(len(labels))]


def _draw_power(ax: Axes, edges: Floats, drawn: dict[str, Floats], colours: dict[str, str]) -> None:
    """Consumption stacked above the axis, and generation below it."""
    prepare(ax, "", "P drawn (MW)")
    above, below = np.zeros((2, len(edges) - 1))
    keys: list[Any] = []
    for label, p in drawn.items():
        base = np.where(p >= 0, above, below)
        keys.append(ax.stairs(base + p, edges, baseline=base, fill=True, color=colours[label]))
        keys[-1].sticky_edges.y.clear()
        above, below = above + np.maximum(p, 0), below + np.minimum(p, 0)
    keys.append(ax.stairs(above + below, edges, baseline=None, color=INK, linewidth=1.3))
    legend(ax, keys, [*drawn, "Total"])


def _draw_level(
    ax: Axes, edges: Floats, feeder: Feeder, levels: Floats, own: list[int], colour: str
) -> None:
    """Levels and limits hold at the end of each period, so straight lines join them."""
    devices = feeder.devices
    prepare(ax, "", "MWh")
    start = devices.energy_start[own].sum()
    level, floor, ceiling = (
        values[:, own].sum(axis=1) for values in (levels, devices.energy_floor, devices.energy_max)
    )
    floor = np.append(min(start, devices.energy_min[0, own].sum()), floor)
    ceiling = np.append(max(start, ceiling[0]), ceiling)
    ax.fill_between(edges, floor, ceiling, color=colour, alpha=0.13, linewidth=0)
    for label, limit in (("Floor", floor), ("Ceiling", ceiling)):
        ax.plot(edges, limit, color=GREY, linewidth=0.8, label=label)
    ax.plot(edges, np.append(start, level), color=colour, linewidth=2, label="Level")
