"""report.html: one file that needs nothing else."""

from collections.abc import Mapping
from typing import Any

import jinja2

from vpp_pypsa import __version__
from vpp_pypsa.operation.operator import Operator
from vpp_pypsa.report import svg
from vpp_pypsa.report.answer import existing_table, finding, lead, method_table, site_table
from vpp_pypsa.report.limits import Limits
from vpp_pypsa.report.tables import Table, figure, fixed, moments
from vpp_pypsa.studies.compare import Comparison
from vpp_pypsa.studies.cosimulate import Cosimulation
from vpp_pypsa.studies.site import Site
from vpp_pypsa.studies.view import counted

SITES_DRAWN = 12  # each adds about 300 kB and two seconds; the tables and CSV files hold all


def sites_drawn(study: Cosimulation) -> list[Site]:
    """The sites with the largest savings, in the study's order."""
    largest = study.summary["saving"].abs().nlargest(SITES_DRAWN).index
    return [site for site in study.sites if site.name in largest]


def render(result: Comparison, title: str, limits: Mapping[str, Limits], currency: str) -> str:
    """The page of a comparison. Its pictures are of the first method, at the sites in `limits`."""
    method, study = lead(result)
    drawn = [site for site in study.sites if site.name in limits]
    feeder = study.sites[0].feeder
    notes = [f"{site.name}: {note}" for site in drawn for note in site.feeder.notes]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("vpp_pypsa.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("report.html.jinja").render(
        title=title,
        version=__version__,
        method=method,
        scope=(
            f"{counted(len(study.sites), 'site')}, {counted(len(study.prices), 'period')} of "
            f"{feeder.hours:g} h, from {feeder.snapshots[0]}"
        ),
        currency=currency,
        first_horizon=len(feeder.snapshots) if len(feeder.snapshots) < len(study.prices) else None,
        findings=[finding(name, own, currency) for name, own in result.studies.items()],
        site_table=site_table(result, currency),
        method_table=method_table(result, currency),
        existing=existing_table(study),
        overload=_overload(result),
        sites=[
            _site(f"site{number}", site, result, limits[site.name], currency)
            for number, site in enumerate(drawn)
        ],
        left_out=len(study.sites) - len(drawn),
        moments=moments(feeder.snapshots),
        notes=[*result.notes, *notes],
    )


def _site(
    key: str, site: Site, result: Comparison, limits: Limits, currency: str
) -> dict[str, Any]:
    study = lead(result)[1]
    feeder, bid, schedule = study.award(site.name)
    prices = study.prices[site.name].to_numpy()[: len(bid.snapshots)]  # sites' zones may differ
    voltages = study.voltages.loc[site.name]
    bids = {method: other.bids[site.name] for method, other in result.studies.items()}
    shown = int(prices.argmax())
    rows = [
        [moment, fixed(p, 4), fixed(q, 4), fixed(price, 2)]
        for moment, p, q, price in zip(
            moments(bid.snapshots), schedule.p_mw, schedule.q_mvar, prices, strict=True
        )
    ]
    flexible = len(feeder.devices) > 0
    set_points = Operator(feeder, bid, schedule).run()
    solved = voltages.notna().any(axis=None)
    return {
        "key": key,
        "name": site.name,
        "bus": site.bus,
        "limits": limits,
        "copies": f"{site.copies:g}" if site.copies != 1 else None,
        "tolerance": f"±{bid.tolerance_mw:.3g} MW and ±{bid.tolerance_mvar:.3g} Mvar",
        "shown": shown,
        "readings": [
            f"{moment}: P {p} MW, Q {q} Mvar, price {price} {currency} per MWh"
            for moment, p, q, price in rows
        ],
        "region": svg.region_svg(f"{key}-region", bid, schedule, shown, currency),
        "methods": svg.methods_svg(f"{key}-methods", bids, shown) if len(bids) > 1 else None,
        "day": svg.day_svg(f"{key}-day", bid, schedule, prices, currency),
        "devices": svg.devices_svg(f"{key}-devices", feeder, set_points) if flexible else None,
        "feeder": svg.feeder_svg(f"{key}-feeder", feeder, limits.bottlenecks, currency),
        "voltage": svg.voltage_svg(f"{key}-voltage", site.feeder, voltages) if solved else None,
        "table": Table(["Period", "P MW", "Q Mvar", f"Price {currency} per MWh"], rows),
    }


def _overload(result: Comparison) -> str:
    """What the feeders' deviations did to the transmission grid."""
    overloads = lead(result)[1].overloads
    if overloads.empty:
        return "After re-balancing, no transmission branch is overloaded."
    worst = overloads.loc[overloads["overload_mw"].idxmax()]
    return (
        f"After re-balancing, the worst transmission overload is {figure(worst['overload_mw'])} MW "
        f"on {worst['branch']}."
    )
