"""A study's results in words and short tables, for the page and for the terminal."""

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from vpp_pypsa.operation.replay import ACCURACY
from vpp_pypsa.report.tables import Table, figure, fixed
from vpp_pypsa.studies.compare import Comparison
from vpp_pypsa.studies.cosimulate import Cosimulation
from vpp_pypsa.studies.view import counted

Columns = dict[str, tuple[str, Callable[[float], str]]]  # a summary's column: heading and format

SITE_COLUMNS: Columns = {
    "saving": ("Saving", figure),
    "vm_min_pu": ("Lowest pu", lambda value: fixed(value, 4)),
    "vm_max_pu": ("Highest pu", lambda value: fixed(value, 4)),
    "loading_percent": ("Loading %", lambda value: fixed(value, 1)),
    "pcc_miss_mw": ("PCC miss MW", lambda value: fixed(value, 4)),
    "violations": ("Violations", lambda value: fixed(value, 0)),
}
METHOD_COLUMNS: Columns = {
    "region_area": ("Area MW·Mvar", figure),
    "day_ahead_cost": ("Day-ahead cost", figure),
    "realised_cost": ("Realised cost", figure),
    "violations": ("Violations", lambda value: fixed(value, 0)),
    "undeliverable_share": ("Undeliverable %", lambda value: fixed(100 * value, 0)),
    "bid_seconds": ("Bid seconds", lambda value: fixed(value, 1)),
}
BROKEN = {
    "voltage": "a voltage limit",
    "loading": "a rating",
    "device": "a device's limit",
    "ramp": "a ramp limit",
    "energy": "a store's energy limit",
    "pcc_p": "the tolerance on P",
    "pcc_q": "the tolerance on Q",
    "ext_grid": "the external grid's limit",
    "power_flow": "the power flow itself",
}


@dataclass(frozen=True)
class Answer:
    """What the first method saved, and whether it delivered."""

    saving: str
    saving_detail: str
    delivered: bool
    delivery_detail: str


def lead(result: Comparison) -> tuple[str, Cosimulation]:
    """The method that a report is about: the first."""
    return next(iter(result.studies.items()))


def answer(result: Comparison) -> Answer:
    """The two findings that a reader wants first."""
    method, study = lead(result)
    summary = study.summary
    saving, violations = summary["saving"].sum(), summary["violations"].sum()
    saving_detail = (
        f"The {method} schedules cost {figure(abs(saving))} {'more' if saving < 0 else 'less'} "
        "than idle devices would at the same nodal prices."
    )
    checked = f"{summary['periods'].sum():,} AC power flows"
    days = counted(len(study.system), "day")
    if violations:
        broken = study.worst[study.worst["excess"] > ACCURACY].index.unique("limit")
        detail = (
            f"{violations:,} of {checked} over {days} break "
            f"{' or '.join(BROKEN[limit] for limit in broken)}."
        )
    else:
        detail = f"Every limit and tolerance holds in {checked} over {days}."
    for rival, count in result.summary["violations"].drop(method).items():
        detail += f" With {rival} bids: {counted(count, 'violation')}."
    return Answer(figure(saving), saving_detail, not violations, detail)


def site_table(result: Comparison) -> Table:
    """One row a site, for the first method."""
    return _table(lead(result)[1].summary, "Site", SITE_COLUMNS)


def method_table(result: Comparison) -> Table:
    """One row a method."""
    return _table(result.summary, "Method", METHOD_COLUMNS)


def _table(summary: pd.DataFrame, first: str, columns: Columns) -> Table:
    rows = [
        [str(name), *(show(row[column]) for column, (_, show) in columns.items())]
        for name, row in summary.iterrows()
    ]
    return Table([first, *(heading for heading, _ in columns.values())], rows)
