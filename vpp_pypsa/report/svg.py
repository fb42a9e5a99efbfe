"""The page's pictures as inline SVG. A picture holds all periods, and the slider shows one."""

import io
import re
from collections.abc import Iterable, Mapping
from itertools import cycle
from typing import Any
from xml.etree import ElementTree

import matplotlib.style
import pandas as pd
from markupsafe import Markup
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vpp_pypsa.arrays import Floats
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.schedule import Schedule
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.report import regions
from vpp_pypsa.report.devices import POWER_HEIGHT, STORE_HEIGHT, plot_devices
from vpp_pypsa.report.diagram import plot_feeder
from vpp_pypsa.report.plots import plot_day, plot_voltage, region_axes
from vpp_pypsa.report.style import OUTLINES, legend

INCHES = (5.6, 3.9)
# The page looks the same whatever the user's own settings, and its text can be searched.
STYLE: Any = ["default", {"svg.fonttype": "none", "svg.hashsalt": "vpp"}]
_PERIOD = re.compile(r"period-(\d+)")
_LONG_NUMBER = re.compile(r"(\.\d\d)\d+")


@matplotlib.style.context(STYLE)
def region_svg(key: str, bid: Bid, schedule: Schedule, shown: int, currency: str) -> Markup:
    """The region by cost, with the award."""
    ax = region_axes(_axes())
    periods = range(len(bid.snapshots))
    scale = regions.cost_scale(ax, bid, periods, currency)
    for period in periods:
        award = regions.draw_award(ax, schedule, period)
        _tag([*regions.draw_costs(ax, bid, period, scale), award], period)
    legend(ax, [award], ["Schedule"])
    return _inline(ax, key, "The P-Q region, coloured by cost", shown)


@matplotlib.style.context(STYLE)
def methods_svg(key: str, bids: Mapping[str, Bid], shown: int) -> Markup:
    """Each method's region."""
    ax = region_axes(_axes())
    edges = []
    for bid, look in zip(bids.values(), cycle(OUTLINES)):
        for period in range(len(bid.snapshots)):
            parts = regions.draw_outline(ax, bid, period, look)
            _tag(parts, period)
        edges.append(parts[-1])
    legend(ax, edges, list(bids))
    return _inline(ax, key, "The P-Q region of each method", shown)


@matplotlib.style.context(STYLE)
def day_svg(key: str, bid: Bid, schedule: Schedule, prices: Floats, currency: str) -> Markup:
    """The day's band, schedule and price."""
    ax = plot_day(bid, schedule, prices, currency=currency, ax=_axes())
    return _inline(ax, key, "The offered import over the day, with the schedule and the price")


@matplotlib.style.context(STYLE)
def voltage_svg(key: str, feeder: Feeder, voltages: pd.DataFrame) -> Markup:
    """The voltage envelope."""
    ax = plot_voltage(feeder, voltages, ax=_axes())
    return _inline(ax, key, "The lowest and highest voltage along the feeder")


@matplotlib.style.context(STYLE)
def devices_svg(key: str, feeder: Feeder, set_points: pd.DataFrame) -> Markup:
    """The day by kind of device, with the stores' levels."""
    figure = Figure(layout="constrained")
    power, *stores = plot_devices(feeder, set_points, figure=figure)
    figure.set_size_inches(INCHES[0], POWER_HEIGHT + STORE_HEIGHT * len(stores))
    return _inline(power, key, "The power of each kind of device, and the stores' levels")


@matplotlib.style.context(STYLE)
def feeder_svg(key: str, feeder: Feeder, bottlenecks: pd.DataFrame | None, currency: str) -> Markup:
    """The feeder with its binding elements."""
    ax = plot_feeder(feeder, bottlenecks, currency=currency, ax=_axes())
    return _inline(ax, key, "The feeder, with its devices and the elements that bind")


def _axes() -> Axes:
    return Figure(INCHES, layout="constrained").subplots()


def _tag(artists: Iterable[Artist], period: int) -> None:
    for artist in artists:
        artist.set_gid(f"period-{period}")


def _inline(ax: Axes, key: str, description: str, shown: int = 0) -> Markup:
    """The figure as an element of an HTML page, with ids that start with `key`."""
    text = io.StringIO()
    assert isinstance(ax.figure, Figure)
    ax.figure.savefig(text, format="svg", transparent=True)
    root = ElementTree.fromstring(text.getvalue())
    for parent in root.iter():
        parent.tag = parent.tag.rpartition("}")[2]  # HTML has no namespaces
        parent[:] = [part for part in parent if not part.tag.endswith(("}metadata", "}style"))]
        attributes = {name.rpartition("}")[2]: value for name, value in parent.items()}
        if parent.tag == "g" and (tagged := _PERIOD.fullmatch(attributes.pop("id", ""))):
            attributes["data-period"] = tagged[1]
            attributes["display"] = "inline" if int(tagged[1]) == shown else "none"
        for name, start in (("id", ""), ("href", "#"), ("clip-path", "url(#")):
            if name in attributes:
                attributes[name] = f"{start}{key}-{attributes[name].removeprefix(start)}"
        if "d" in attributes:  # a hundredth of a point is finer than any screen
            attributes["d"] = " ".join(_LONG_NUMBER.sub(r"\1", attributes["d"]).split())
        parent.attrib = attributes
    root.attrib = {"viewBox": root.attrib["viewBox"], "role": "img", "aria-label": description}
    return Markup(ElementTree.tostring(root, encoding="unicode"))
