"""All the files that a study writes."""

from collections.abc import Mapping
from pathlib import Path

import matplotlib.style
import pandas as pd
from matplotlib.figure import Figure

from vpp_pypsa.files import replacing, write_text
from vpp_pypsa.report.answer import lead
from vpp_pypsa.report.page import render
from vpp_pypsa.report.plots import plot_day, plot_region
from vpp_pypsa.report.tables import file_stems, schedule_rows, write_csv
from vpp_pypsa.studies.compare import Comparison
from vpp_pypsa.studies.cosimulate import Cosimulation

PICTURE_DPI = 110  # sharp at the width of a README
FILES = (  # at the top of the folder
    *("comparison.csv", "sites.csv", "periods.csv", "schedules.csv"),
    *("region_and_schedule.png", "report.html"),
)


def write_results(result: Comparison, title: str, folder: Path) -> None:
    """Write the tables, the schedules, a picture and, last of all, the page."""
    studies, study = result.studies, lead(result)[1]
    page = render(result, title)  # before any file, so that a failure mixes no two runs
    comparison, by_site, periods, schedules, picture, report = (folder / name for name in FILES)
    write_csv(result.summary.reset_index(), comparison)
    sites = {method: own.summary.drop(columns="method") for method, own in studies.items()}
    _write_by_method(sites, by_site)
    _write_by_method({m: own.periods for m, own in studies.items()}, periods)
    awards = {m: schedule_rows(own.schedules, own.prices) for m, own in studies.items()}
    _write_by_method(awards, schedules)
    stems = file_stems(study.schedules)
    for method, own in studies.items():
        for name, schedule in own.schedules.items():
            schedule.save(folder / "schedules" / f"{stems[name]}.{method}.json")
    _write_picture(study, picture)
    write_text(report, page)


def _write_by_method(frames: Mapping[str, pd.DataFrame], path: Path) -> None:
    write_csv(pd.concat(frames, names=["method"]).reset_index(), path)


@matplotlib.style.context("default")
def _write_picture(study: Cosimulation, path: Path) -> None:
    """The first site's region in its dearest period, and its day."""
    name = study.sites[0].name
    bid, schedule, prices = study.bids[name], study.schedules[name], study.prices[name]
    picture = Figure((11, 3.9), layout="constrained")
    left, right = picture.subplots(1, 2, width_ratios=(4, 5), gridspec_kw={"wspace": 0.06})
    plot_region(bid, prices.idxmax(), schedule=schedule, ax=left)
    plot_day(bid, schedule, prices, ax=right)
    with replacing(path) as scratch:
        picture.savefig(scratch, dpi=PICTURE_DPI)
