"""The look that all pictures share. Matplotlib's global settings are left alone."""

from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes

from vpp_pypsa.errors import InputError

# From Okabe and Ito's palette, whose colours stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, PURPLE = "#0072b2", "#d55e00", "#009e73", "#cc79a7"
INK, GREY, BAND = "#1c2430", "#6b7480", "#d5e6f2"
RED = "#c1121f"  # only for a limit that binds
COLOURS = (BLUE, "#e69f00", GREEN, PURPLE, "#56b4e9", ORANGE, "#7a5195", "#999999")
OUTLINES = ((BLUE, "-"), (ORANGE, "--"), (GREEN, "-."), (PURPLE, ":"), (INK, "-"))


def prepare(ax: Axes | None, x_label: str, y_label: str) -> Axes:
    """These axes or those of a new figure, labelled."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(
            f"ax is a {type(ax).__name__}. Give one Matplotlib Axes, such as plt.subplots()[1]."
        )
    ax.set(xlabel=x_label, ylabel=y_label, axisbelow=True)
    ax.grid(color=INK, alpha=0.1)
    ax.spines[["top", "right"]].set_visible(False)
    ax.ticklabel_format(axis="y", useOffset=False)
    return ax


def per(currency: str, unit: str) -> str:
    """Such as "EUR per MWh", or "per MWh" where the currency is not known."""
    return f"{currency} per {unit}".strip()


def legend(ax: Axes, artists: Sequence[Artist], labels: Sequence[str]) -> None:
    """A row of keys above the axes, where it hides no data."""
    place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.1}
    box = ax.legend(artists, labels, ncols=3, frameon=False, columnspacing=1.2, **place)
    for artist, label, text in zip(artists, labels, box.get_texts(), strict=True):
        artist.set_label(label)
        text.set_parse_math(False)  # a name may hold dollar signs
