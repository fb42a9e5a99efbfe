"""All the files that a study writes."""

from collections.abc import Mapping
from concurrent.futures import Executor
from pathlib import Path

import matplotlib.style
import pandas as pd
from matplotlib.figure import Figure

from vpp_pypsa.files import replacing, write_text
from vpp_pypsa.report.answer import lead
from vpp_pypsa.report.limits import Limits, limits_by_site
from vpp_pypsa.report.page import render, sites_drawn
from vpp_pypsa.report.plots import plot_day, plot_region
from vpp_pypsa.report.tables import CURRENCY, file_stems, schedule_rows, write_csv
from vpp_pypsa.studies.bottlenecks.table import COLUMNS
from vpp_pypsa.studies.compare import Comparison
from vpp_pypsa.studies.cosimulate import Cosimulation

PICTURE_DPI = 110  # sharp at the width of a README
FILES = (  # at the top of the folder
    *("comparison.csv", "sites.csv", "periods.csv", "schedules.csv", "bottlenecks.csv"),
    *("region_and_schedule.png", "report.html"),
)


def write_results(
    result: Comparison,
    title: str,
    folder: Path,
    *,
    currency: str = CURRENCY,
    solver: str | None = None,
    executor: Executor | None = None,
) -> None:
    """Write the tables, the schedules, a picture and, last of all, the page."""
    studies, study = result.studies, lead(result)[1]
    limits = limits_by_site(study, sites_drawn(study), currency, solver, executor)
    page = render(result, title, limits, currency)  # first, so that a failure mixes no two runs
    comparison, by_site, periods, schedules, binding, picture, report = (folder / f for f in FILES)
    write_csv(result.summary.reset_index(), comparison)
    sites = {method: own.summary.drop(columns="method") for method, own in studies.items()}
    _write_by_method(sites, by_site)
    _write_by_method({m: own.periods for m, own in studies.items()}, periods)
    awards = {m: schedule_rows(own.schedules, own.prices) for m, own in studies.items()}
    _write_by_method(awards, schedules)
    write_csv(_bottleneck_rows(limits), binding)
    stems = file_stems(study.schedules)
    for method, own in studies.items():
        for name, schedule in own.schedules.items():
            schedule.save(folder / "schedules" / f"{stems[name]}.{method}.json")
    _write_picture(study, currency, picture)
    write_text(report, page)


def _bottleneck_rows(limits: Mapping[str, Limits]) -> pd.DataFrame:
    rows = [
        {"site": site, "element": element, **row, "periods": ", ".join(map(str, row["periods"]))}
        for site, own in limits.items()
        if own.bottlenecks is not None
        for element, row in own.bottlenecks.iterrows()
    ]
    return pd.DataFrame(rows, columns=["site", "element", *COLUMNS])


def _write_by_method(frames: Mapping[str, pd.DataFrame], path: Path) -> None:
    write_csv(pd.concat(frames, names=["method"]).reset_index(), path)


@matplotlib.style.context("default")
def _write_picture(study: Cosimulation, currency: str, path: Path) -> None:
    """The first site's region in its dearest period, and its day."""
    name = study.sites[0].name
    _, bid, schedule = study.award(name)
    prices = study.prices[name].iloc[: len(bid.snapshots)]
    picture = Figure((11, 3.9), layout="constrained")
    left, right = picture.subplots(1, 2, width_ratios=(4, 5), gridspec_kw={"wspace": 0.06})
    plot_region(bid, prices.idxmax(), schedule=schedule, currency=currency, ax=left)
    plot_day(bid, schedule, prices, currency=currency, ax=right)
    with replacing(path) as scratch:
        picture.savefig(scratch, dpi=PICTURE_DPI)
