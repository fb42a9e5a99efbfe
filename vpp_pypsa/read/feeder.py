"""`read_feeder`: from a pandapower net and its forecasts to a `Feeder`."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from vpp_pypsa.arrays import Floats
from vpp_pypsa.errors import InputError
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.files import PathLike
from vpp_pypsa.read.existing import ease_limits
from vpp_pypsa.read.files.netfile import as_net
from vpp_pypsa.read.keys import Keys
from vpp_pypsa.read.limits import check_size
from vpp_pypsa.read.net import branches, controls, demand, scope, transformers
from vpp_pypsa.read.net.circuit import build_grid
from vpp_pypsa.read.net.devices import (
    INJECTS,
    limit_to_availability,
    read_devices,
    undo_filled_flags,
)
from vpp_pypsa.read.net.loops import check_radial
from vpp_pypsa.read.net.options import read_options
from vpp_pypsa.read.net.tables import Forecast, Rows
from vpp_pypsa.read.net.topology import supplied_area
from vpp_pypsa.read.profiles.forecast import read_profiles
from vpp_pypsa.read.profiles.uncertainty import Uncertainty, read_uncertainty
from vpp_pypsa.read.voltage import HIGHEST_VM_PU, plan_taps, supply_range
from vpp_pypsa.read.words import listing, shown


def read_feeder(
    net: pandapowerNet | PathLike,
    profiles: Any = None,
    *,
    uncertainty: Any = None,
    budget: float | None = None,
    pcc_voltage: tuple[Any, Any] | None = None,
    tolerance_mw: float | None = None,
    tolerance_mvar: float | None = None,
    ext_grid: int | str | None = None,
    vm_limits: tuple[float, float] | None = None,
    allow_existing_violations: bool = False,
    start: Any = None,
    snapshots: Any = None,
    timezone: Any = None,
    period: Any = None,
    dayfirst: bool | None = None,
) -> Feeder:
    """Read a radial feeder and its forecasts. Nothing that is given is changed.

    Parameters
    ----------
    net
        A pandapower net, or the path of its JSON or Excel file.
    profiles
        One row a period and columns such as "load.3.p_mw": a DataFrame, the path of a CSV or Excel
        file, or SimBench's dict. Left out: the net's `ConstControl` series, or else one hour of
        the net as it stands.
    uncertainty
        A share of the forecast for every fixed or curtailable sgen, a dict such as
        `{"sgen": 0.2, "load.3": 0.05}`, or the frames `(lower, upper)`.
    budget
        How many sources may be at their extreme at once.
    pcc_voltage
        `(low, high)` in pu, each a number or a series: the supply voltage may be anywhere in this
        range, anew in each period. Left out: it is the external grid's `vm_pu`, its forecast.
    tolerance_mw, tolerance_mvar
        How far the PCC may stray from the schedule, in MW and Mvar. Left out: the bid states the
        band that it keeps.
    ext_grid
        The index or name of the PCC, where several external grids are in service.
    vm_limits
        `(low, high)` in pu for every bus. Left out: each bus's own, or else 0.9 to 1.1.
    allow_existing_violations
        Whether a limit that is broken with the devices at rest must only not get worse. The notes
        list each.
    start
        An `Operator`, or the path of a file that its `save` wrote. Stores and ramps go on from
        where it stands; end targets stay those of the net.
    snapshots
        The periods to bid for, such as `n.snapshots`. The profiles are cut to them: finer series
        are averaged, and coarser ones held. Left out: the profiles' own.
    timezone, period, dayfirst
        The time zone of the profiles, the length of a period, and whether dates put the day
        first, where the profiles leave these open.

    Raises
    ------
    InputError
        If the input is wrong or ambiguous, or holds something that is not modelled.

    Examples
    --------
    >>> from pandapower.networks import case33bw
    >>> read_feeder(case33bw())
    Feeder(33 buses, 1 period of 1 h, 0 devices, 0 uncertain sources)
    """
    tolerance_mw = _tolerance("tolerance_mw", tolerance_mw)
    tolerance_mvar = _tolerance("tolerance_mvar", tolerance_mvar)
    vm_limits = _vm_limits(vm_limits)
    if not isinstance(allow_existing_violations, bool | np.bool_):
        raise InputError(
            f"allow_existing_violations is {shown(allow_existing_violations)}. Give True or False."
        )
    given = as_net(net)
    scope.check_tables(given)
    options = read_options(given)
    horizon = read_profiles(
        given, profiles, snapshots=snapshots, timezone=timezone, period=period, dayfirst=dayfirst
    )
    forecast, notes = Forecast(horizon.frame), list(horizon.notes)

    own = scope.private_copy(given)
    scope.apply_constants(own, forecast)
    pcc = _pcc(own, ext_grid)
    area = supplied_area(own, options, int(pcc.number("bus")[0]))
    check_radial(own, options, area, pcc)
    scope.check_modelled(own, area)
    taken = (*horizon.controllers, *controls.tap_controllers(given))
    scope.check_controllers(given, own, area, taken)
    kept = scope.own_profiles(own, area, forecast, notes)
    scope.isolate(own, area, notes)
    branches.fuse_ideal_lines(own, notes)
    area, taps = controls.read_taps(given, own, area, notes)
    undo_filled_flags(own, forecast, notes)
    elements = {table: area.elements(own, table) for table in INJECTS}
    width = len(area.parent) + sum(map(len, elements.values()))
    check_size(
        len(forecast.snapshots) * width, "values", "the feeder (periods × buses and elements)"
    )
    demand.check_constant_power(elements["load"], options)

    def errors(labels: list[str], p_mw: Floats, q_mvar: Floats) -> Uncertainty:
        return read_uncertainty(
            own, uncertainty, budget, p_mw, q_mvar, labels=labels, profiles=horizon
        )

    grid, taps = build_grid(own, options, area, taps, vm_limits, notes)
    transformers.modernise(own)
    devices = read_devices(own, area, elements, forecast, horizon.hours, notes, start=start)
    sources, drawn, budget = demand.read_sources(area, elements, devices, forecast, errors, notes)
    devices = limit_to_availability(devices, sources, forecast)
    demand.check_unclipped(elements, options, devices, sources, forecast)
    drawn += demand.other_demand(own, area, forecast)
    vm_pcc = forecast.series(pcc, "vm_pu")
    in_pu = (vm_pcc > 0) & (vm_pcc < HIGHEST_VM_PU)
    forecast.require(pcc, "vm_pu", vm_pcc, in_pu, "Give a voltage in pu, such as 1.02.")
    pcc_min, pcc_max = _exchange_limits(pcc, forecast, notes)
    feeder = Feeder(
        net=own,
        ext_grid=int(pcc.index[0]),
        snapshots=horizon.frame.index,
        hours=horizon.hours,
        profiles=horizon.frame.loc[:, kept],
        grid=grid,
        vm_pcc=vm_pcc[:, 0],
        demand=drawn,
        devices=devices,
        sources=sources,
        pcc_min=pcc_min,
        pcc_max=pcc_max,
        budget=budget,
        tolerance_mw=tolerance_mw,
        tolerance_mvar=tolerance_mvar,
        notes=tuple(notes),
        vm_pcc_range=supply_range(pcc_voltage, vm_pcc[:, 0], forecast, pcc.labels[0]),
        taps=taps,
    )
    feeder = plan_taps(feeder)
    return ease_limits(feeder) if allow_existing_violations else feeder


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) < np.inf


def _tolerance(name: str, value: Any) -> float | None:
    if value is None:
        return None
    if not _is_number(value) or value < 0:
        raise InputError(
            f"{name} is {value!r}. Give a finite number of at least 0, or leave it out to let the "
            "bid state the band that it keeps."
        )
    return float(value)


def _vm_limits(limits: Any) -> tuple[float, float] | None:
    if limits is None:
        return None
    pair = list(limits) if np.iterable(limits) else []
    if (
        len(pair) != 2
        or not all(map(_is_number, pair))
        or not 0 < pair[0] < pair[1] <= HIGHEST_VM_PU
    ):
        raise InputError(
            f"vm_limits is {shown(limits)}. Give (low, high) in pu, such as (0.95, 1.05), with "
            f"0 < low < high ≤ {HIGHEST_VM_PU:g}."
        )
    return float(pair[0]), float(pair[1])


def _pcc(net: pandapowerNet, ext_grid: Any) -> Rows:
    """The one external grid that is the PCC."""
    grids, buses = Rows.in_service(net, "ext_grid"), Rows.of(net, "bus")
    grids = grids[buses.flag("in_service")[grids.find("bus", buses)]]
    if not len(grids):
        raise InputError(
            "The net has no ext_grid in service at a bus in service. Put one at the point of "
            "common coupling, with pandapower.create_ext_grid."
        )
    choices = listing(grids.index.tolist(), 20)
    if ext_grid is None:
        if len(grids) > 1:
            raise InputError(
                f"The net has {len(grids)} external grids in service: {choices}. Say which is the "
                f"PCC, such as ext_grid={grids.index[0]}."
            )
        return grids
    try:
        _, index = Keys(net).element(("ext_grid", ext_grid))
    except InputError as error:
        raise InputError(
            f"ext_grid is {shown(ext_grid)}, which is not the index or the unique name of an "
            f"external grid. In service: {choices}."
        ) from error
    if index not in grids.index:
        raise InputError(f"ext_grid {index} or its bus is out of service. In service: {choices}.")
    return grids[grids.index == index]


def _exchange_limits(pcc: Rows, forecast: Forecast, notes: list[str]) -> tuple[Floats, Floats]:
    """The external grid's own limits on P and Q (periods, 2)."""
    (p_min, p_max), (q_min, q_max) = forecast.limits(pcc, "p_mw"), forecast.limits(pcc, "q_mvar")
    if (p_min >= 0).all():
        notes.append(
            f"{pcc.labels[0]}.min_p_mw is {p_min.min():g}, so the feeder cannot export. Lower it "
            "or leave it empty to allow that."
        )
    low, high = np.hstack([p_min, q_min]), np.hstack([p_max, q_max])
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
