"""report.html: one file that needs nothing else."""

from typing import Any

import jinja2

from vpp_pypsa import __version__
from vpp_pypsa.report import svg
from vpp_pypsa.report.answer import answer, lead, method_table, site_table
from vpp_pypsa.report.limits import limits_of
from vpp_pypsa.report.tables import Table, figure, fixed, moments
from vpp_pypsa.studies.compare import Comparison
from vpp_pypsa.studies.site import Site
from vpp_pypsa.studies.view import counted

SITES_DRAWN = 12  # each adds about 300 kB and two seconds; the tables and CSV files hold all


def render(result: Comparison, title: str) -> str:
    """The page of a comparison. It is about the first method."""
    method, study = lead(result)
    largest = study.summary["saving"].abs().nlargest(SITES_DRAWN).index
    drawn = [site for site in study.sites if site.name in largest]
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
            f"{counted(len(study.sites), 'site')}, {counted(len(feeder.snapshots), 'period')} of "
            f"{feeder.hours:g} h, from {feeder.snapshots[0]}"
        ),
        answer=answer(result),
        site_table=site_table(result),
        method_table=method_table(result),
        overload=_overload(result),
        sites=[_site(f"site{number}", site, result) for number, site in enumerate(drawn)],
        left_out=len(study.sites) - len(drawn),
        moments=moments(feeder.snapshots),
        notes=[*result.notes, *notes],
    )


def _site(key: str, site: Site, result: Comparison) -> dict[str, Any]:
    study = lead(result)[1]
    bid, schedule = study.bids[site.name], study.schedules[site.name]
    prices = study.prices[site.name].set_axis(bid.snapshots)  # sites may differ in their zones
    voltages = study.voltages.loc[site.name]
    bids = {method: other.bids[site.name] for method, other in result.studies.items()}
    shown = int(prices.argmax())
    rows = [
        [moment, fixed(p, 4), fixed(q, 4), fixed(price, 2)]
        for moment, p, q, price in zip(
            moments(bid.snapshots), schedule.p_mw, schedule.q_mvar, prices, strict=True
        )
    ]
    solved = voltages.notna().any(axis=None)
    return {
        "key": key,
        "name": site.name,
        "bus": site.bus,
        "limits": limits_of(site.feeder, bid, schedule),
        "tolerance": f"±{bid.tolerance_mw:.3g} MW and ±{bid.tolerance_mvar:.3g} Mvar",
        "shown": shown,
        "readings": [
            f"{moment}: P {p} MW, Q {q} Mvar, price {price} per MWh" for moment, p, q, price in rows
        ],
        "region": svg.region_svg(f"{key}-region", bid, schedule, shown),
        "methods": svg.methods_svg(f"{key}-methods", bids, shown) if len(bids) > 1 else None,
        "day": svg.day_svg(f"{key}-day", bid, schedule, prices),
        "voltage": svg.voltage_svg(f"{key}-voltage", site.feeder, voltages) if solved else None,
        "table": Table(["Period", "P MW", "Q Mvar", "Price per MWh"], rows),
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
