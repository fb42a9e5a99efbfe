"""`vpp-pypsa check`: what was read, and what the forecast day does to the limits."""

from argparse import Namespace

import numpy as np
import pandas as pd

from vpp_pypsa.cli.console import print_notes
from vpp_pypsa.cli.feeders import feeder_of_options
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.operation.replay import ACCURACY, Replay
from vpp_pypsa.report.tables import Table, figure, fixed, moments
from vpp_pypsa.report.voltages import as_given
from vpp_pypsa.studies.view import counted

DEVICES_SHOWN = 20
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
    print(f"\n{_devices(feeder)}\n")
    day = as_given(feeder)
    print("The forecast in pandapower, with the devices as the net and its profiles set them:")
    if day.periods["converged"].any():
        print(_extremes(day))
    print(*_verdict(day), sep="\n")
    print_notes(feeder.notes)


def _devices(feeder: Feeder) -> str:
    devices = feeder.devices
    if not len(devices):
        return "No device is flexible. Set controllable=True on an sgen, gen, storage or load."
    rows = []
    for place, label in enumerate(devices.labels[:DEVICES_SHOWN]):
        sign = np.sign(devices.factor[place])
        spans = (
            sorted(sign * np.array([low[:, place].min(), high[:, place].max()]))
            for low, high in ((devices.p_min, devices.p_max), (devices.q_min, devices.q_max))
        )
        ramp = min(devices.ramp_up[place], devices.ramp_down[place]) / feeder.hours
        table, index = label.split(".")
        rows.append(
            [
                label,
                str(feeder.net[table].at[int(index), "bus"]),
                *(f"{low:z.4g} to {high:z.4g}" for low, high in spans),
                f"{ramp:.4g}" if np.isfinite(ramp) else "",
                f"{devices.energy_max[:, place].max():.4g}" if devices.is_store[place] else "",
            ]
        )
    more = f"\nand {len(devices) - len(rows)} more" if len(devices) > len(rows) else ""
    return f"{Table(['Device', 'Bus', 'MW', 'Mvar', 'Ramp MW/h', 'MWh'], rows)}{more}"


def _extremes(day: Replay) -> Table:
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
            rows.append([what, value, frame.columns[column], when[period]])
    return Table(["", "Value", "Where", "When"], rows)


def _verdict(day: Replay) -> list[str]:
    when, broken = moments(day.periods.index), day.excess > ACCURACY
    periods = counted(len(when), "period")
    lines = [
        f"The {limit} limit is broken in {broken[limit].sum()} of {periods}, most at "
        f"{day.worst.at[limit, 'element']} at {when[day.excess[limit].argmax()]}, by "
        f"{figure(scale * day.worst.at[limit, 'excess'])} {unit}."
        for limit, (scale, unit) in GRID_LIMITS.items()
        if broken[limit].any()
    ]
    if (failed := broken["power_flow"]).any():
        lines.append(
            f"The power flow fails in {failed.sum()} of {periods}, first at "
            f"{when[failed.argmax()]}. Check that the powers are in MW, not kW."
        )
    if not lines:
        return ["The grid keeps all its limits."]
    return [*lines, "A bid is possible only if the devices can mend this; `vpp-pypsa bid` tells."]
