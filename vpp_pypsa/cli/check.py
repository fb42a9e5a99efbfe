"""`vpp-pypsa check`: what was read, and what the forecast day does to the limits."""

from argparse import Namespace
from collections import Counter
from itertools import compress

import numpy as np
import pandas as pd

from vpp_pypsa.arrays import Floats
from vpp_pypsa.cli.console import print_notes
from vpp_pypsa.cli.feeders import feeder_of_options
from vpp_pypsa.feeder.devices import Devices
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.feeder.names import named
from vpp_pypsa.feeder.summary import device_table
from vpp_pypsa.operation.replay import ACCURACY, Replay
from vpp_pypsa.report.tables import Table, figure, fixed, moments
from vpp_pypsa.report.voltages import as_given
from vpp_pypsa.studies.view import counted

DEVICES_SHOWN = 20
COLUMNS = (
    *("kind", "bus", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"),
    *("max_s_mva", "max_e_mwh", "outflow_mwh"),
)
HEADINGS = (  # one that no device fills is left out
    *("Device", "Kind", "Bus", "MW", "Mvar", "MVA", "Ramp MW/h"),
    *("MWh", "At the start", "At the end", "Outflow MWh"),
)
GRID_LIMITS = {  # each with what turns its excess into the unit shown
    "voltage": (1, "pu"),
    "loading": (100, "% of its limit"),
    "ext_grid": (1, "MW or Mvar"),
}


def execute(arguments: Namespace) -> None:
    """Read the feeder, and run its forecast through pandapower."""
    feeder = feeder_of_options(arguments)
    print(f"{arguments.feeder}: {feeder!r}")
    if isinstance(feeder.snapshots, pd.DatetimeIndex):
        print(f"From {feeder.snapshots[0]} to {feeder.snapshots[-1]}.")
    fall, rise = (side.sum(axis=1).max() for side in feeder.sources.error_range)
    if fall or rise:
        print(f"All errors together move demand by up to -{figure(fall)} and +{figure(rise)} MW.")
    if feeder.vm_pcc_range is not None:
        low, high = feeder.supply_range
        print(f"The supply voltage may be anywhere from {low.min():.4g} to {high.max():.4g} pu.")
    print(f"\n{_devices(feeder)}\n")
    if len(feeder.taps):
        print(f"{_taps(feeder)}\n")
    day = as_given(feeder)
    print("The forecast in pandapower, with the devices as the net and its profiles set them:")
    if day.periods["converged"].any():
        print(_extremes(feeder, day))
    print(*_verdict(feeder, day), sep="\n")
    print_notes(feeder.notes)


def _devices(feeder: Feeder) -> str:
    devices = feeder.devices
    if not len(devices):
        return "No device is flexible. Set controllable=True on an sgen, gen, storage or load."
    plants = np.isin(np.arange(len(devices)), feeder.sources.device)
    table = device_table(feeder.net, devices, plants).reindex(columns=COLUMNS)
    ramps = np.minimum(devices.ramp_up, devices.ramp_down) / feeder.hours
    rows = [
        [
            named(feeder.net, str(label)),
            row["kind"],
            str(row["bus"]),
            f"{row['min_p_mw']:z.4g} to {row['max_p_mw']:z.4g}",
            f"{row['min_q_mvar']:z.4g} to {row['max_q_mvar']:z.4g}",
            *(
                f"{value:.4g}" if np.isfinite(value) else ""
                for value in (row["max_s_mva"], ramp, row["max_e_mwh"], *levels, row["outflow_mwh"])
            ),
        ]
        for (label, row), ramp, levels in zip(
            table[:DEVICES_SHOWN].iterrows(), ramps, _levels(devices), strict=False
        )
    ]
    used = [any(column) for column in zip(*rows, strict=True)]
    shown = Table([*compress(HEADINGS, used)], [[*compress(row, used)] for row in rows])
    if len(devices) == len(rows):
        return str(shown)
    kinds = ", ".join(f"{kind} × {count:,}" for kind, count in Counter(table["kind"]).items())
    return f"{shown}\nand {len(devices) - len(rows):,} more. In all: {kinds}."


def _levels(devices: Devices) -> Floats:
    """Each store's level at the start, and its least at the end (devices, 2)."""
    ends = np.column_stack([devices.energy_start, devices.energy_floor[-1]])
    return np.where(devices.is_store[:, None], ends, np.nan)


def _taps(feeder: Feeder) -> Table:
    taps = feeder.taps
    rows = [
        [
            named(feeder.net, label),
            "discrete" if taps.discrete[at] else "continuous",
            "{:.4g} to {:.4g}".format(*taps.band[:, at]),
            "{:z.4g} to {:z.4g}".format(*sorted(taps.ends[:, at])),
            f"{taps.resting[:, at].min():z.3g} to {taps.resting[:, at].max():z.3g}",
        ]
        for label, at in zip(taps.labels, taps.changer, strict=True)
    ]
    return Table(
        ["Tap changer", "Control", "Dead band pu", "Positions", "With devices at rest"], rows
    )


def _extremes(feeder: Feeder, day: Replay) -> Table:
    when = moments(day.periods.index)
    voltage, exchange = (
        day.vm_pu.add_prefix("bus."),
        day.periods[["p_mw"]].set_axis(["PCC"], axis=1),
    )
    rows = []
    for what, frame, pick, decimals in (
        ("Lowest voltage (pu)", voltage, np.nanargmin, 4),
        ("Highest voltage (pu)", voltage, np.nanargmax, 4),
        ("Highest loading (%)", day.loading_percent, np.nanargmax, 1),
        ("Lowest import (MW)", exchange, np.nanargmin, 4),
        ("Highest import (MW)", exchange, np.nanargmax, 4),
    ):
        if frame.notna().any(axis=None):
            period, column = np.unravel_index(pick(frame.to_numpy()), frame.shape)
            value = fixed(frame.iat[period, column], decimals)
            rows.append([what, value, named(feeder.net, frame.columns[column]), when[period]])
    return Table(["", "Value", "Where", "When"], rows)


def _verdict(feeder: Feeder, day: Replay) -> list[str]:
    when, broken = moments(day.periods.index), day.excess > ACCURACY
    periods = counted(len(when), "period")
    lines = [
        f"The {limit} limit is broken in {broken[limit].sum()} of {periods}, most at "
        f"{named(feeder.net, day.worst.at[limit, 'element'])} at "
        f"{when[day.excess[limit].argmax()]}, by "
        f"{figure(scale * day.worst.at[limit, 'excess'])} {unit}."
        for limit, (scale, unit) in GRID_LIMITS.items()
        if broken[limit].any()
    ]
    if (failed := broken["power_flow"]).any():
        lines.append(
            f"The power flow fails in {failed.sum()} of {periods}, first at "
            f"{when[failed.argmax()]}. Check that the powers are in MW, not kW."
        )
    if lines:
        lines.append(
            "A bid is possible only if the devices can relieve this, which `vpp-pypsa bid` tells. "
            "With --allow-existing-violations, it must only not get worse."
            if feeder.eased is None
            else "A bid is possible only if the devices can relieve this; `vpp-pypsa bid` tells."
        )
    if len(day.existing):
        lines.append(
            f"{counted(len(day.existing), 'limit')} that the devices at rest break too "
            f"{'is' if len(day.existing) == 1 else 'are'} broken, and allowed to be. See the notes."
        )
    return lines or ["The grid keeps all its limits."]
