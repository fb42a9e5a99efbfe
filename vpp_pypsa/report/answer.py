"""A study's results in words and short tables, for the page and for the terminal."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from vpp_pypsa.feeder.names import named
from vpp_pypsa.operation.replay import ACCURACY
from vpp_pypsa.report.tables import CURRENCY, Table, figure, fixed, percent
from vpp_pypsa.studies.compare import Comparison
from vpp_pypsa.studies.cosimulate import Cosimulation
from vpp_pypsa.studies.view import counted

Columns = dict[str, tuple[str, Callable[[float], str]]]  # a summary's column: heading and format

_whole = partial(fixed, decimals=0)
SITE_COLUMNS: Columns = {
    "saving": ("Saving {currency}", figure),
    "share": ("% of bill", percent),
    "vm_min_pu": ("Lowest pu", partial(fixed, decimals=4)),
    "vm_max_pu": ("Highest pu", partial(fixed, decimals=4)),
    "loading_percent": ("Loading %", partial(fixed, decimals=1)),
    "pcc_miss_mw": ("PCC miss MW", partial(fixed, decimals=4)),
    "violations": ("Periods broken", _whole),
    "existing_violations": ("Limits broken at rest", _whole),
}
METHOD_COLUMNS: Columns = {
    "day_ahead_cost": ("Day-ahead {currency}", figure),
    "system_saving": ("Saving {currency}", figure),
    "share": ("% of cost", percent),
    "realised_cost": ("Realised {currency}", figure),
    "violations": ("Periods broken", _whole),
    "undeliverable_share": ("Undeliverable %", lambda value: fixed(100 * value, 0)),
    "region_area": ("Area MW·Mvar", figure),
    "bid_seconds": ("Bid s", partial(fixed, decimals=1)),
}
WITHOUT = "no VPPs"
TITLES = {"robust": "The robust bid", "dc": "The DC region", "scenario": "The scenario bid"}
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
class Finding:
    """What one method's schedules save, and whether they were delivered."""

    title: str
    saving: str
    share: str
    delivered: bool
    delivery: str
    breaches: list[str]  # the worst of each kind of limit


@dataclass(frozen=True)
class Answer:
    """The findings as two paragraphs."""

    saving_detail: str
    delivery_detail: str


def lead(result: Comparison) -> tuple[str, Cosimulation]:
    """The method that a report is about: the first."""
    return next(iter(result.studies.items()))


def bills_at_rest(study: Cosimulation) -> pd.Series:
    """What each site would pay with its devices at rest, at the study's nodal prices."""
    return study.summary["saving"] + study.summary["planned_cost"]


def finding(method: str, study: Cosimulation, currency: str) -> Finding:
    """What a reader wants to know first."""
    summary = study.summary
    saving, violations = summary["saving"].sum(), summary["violations"].sum()
    bill = bills_at_rest(study).sum()
    share = (
        f"{percent(_share(saving, bill))} % of the {figure(abs(bill))} {currency} that the feeders "
        f"{'earn' if bill < 0 else 'pay'} with their devices at rest"
    )
    checked = (
        f"{summary['periods'].sum():,} AC power flows, over "
        f"{counted(len(study.system), 'sampled outcome')} of the forecast errors"
    )
    if violations:
        delivery = f"A limit or tolerance is broken in {violations:,} of {checked}."
    else:
        delivery = f"Every limit and tolerance holds in {checked}."
    if existing := summary["existing_violations"].sum():
        delivery += (
            f" That leaves aside {counted(existing, 'limit')} that the feeders already break with "
            "their devices at rest, unless a schedule makes it worse."
        )
    title = f"{TITLES[method]} {'promises' if violations else 'earns'}"
    money = f"{figure(saving)} {currency}"
    return Finding(title, money, share, not violations, delivery, _breaches(study))


def answer(result: Comparison, currency: str = CURRENCY) -> Answer:
    """Each method's finding, for the terminal."""
    first, *rivals = (finding(method, own, currency) for method, own in result.studies.items())
    earns = "{0.title} {0.saving}: {0.share}.".format
    lines = [*_delivery(first), *(line for one in rivals for line in [earns(one), *_delivery(one)])]
    return Answer(earns(first), "\n".join(lines))


def site_table(result: Comparison, currency: str = CURRENCY) -> Table:
    """One row a site, for the first method."""
    study = lead(result)[1]
    summary = study.summary.assign(
        share=study.summary["saving"].combine(bills_at_rest(study), _share)
    )
    if not summary["existing_violations"].any():
        summary = summary.drop(columns="existing_violations")
    return _table(summary, "Site", SITE_COLUMNS, currency)


def existing_table(study: Cosimulation) -> Table:
    """The limits that are broken with the devices at rest too."""
    nets = {site.name: site.feeder.net for site in study.sites}
    rows = [
        [site, _element(nets[site], key), BROKEN[limit], _excess(limit, excess, unit, key)]
        for (site, key), limit, excess, unit in study.existing[
            ["limit", "excess", "unit"]
        ].itertuples()
    ]
    return Table(["Site", "Element", "Limit", "Worst excess"], rows)


def method_table(result: Comparison, currency: str = CURRENCY) -> Table:
    """The whole system's cost without VPPs, and then one row a method."""
    without, saving = result.cost_at_rest, result.system_saving
    summary = result.summary.assign(system_saving=saving, share=saving.combine(without, _share))
    table = _table(summary, "Method", METHOD_COLUMNS, currency)
    first = [WITHOUT, figure(without), *[""] * (len(table.header) - 2)]
    return Table(table.header, [first, *table.rows])


def _share(saving: float, bill: float) -> float:
    return saving / abs(bill) if bill else float("nan")


def _delivery(found: Finding) -> list[str]:
    return [f"  {found.delivery}", *(f"  - {breach}" for breach in found.breaches)]


def _breaches(study: Cosimulation) -> list[str]:
    nets = {site.name: site.feeder.net for site in study.sites}
    worst = study.worst.reset_index().sort_values("excess").drop_duplicates("limit", keep="last")
    broken = worst[worst["excess"] > ACCURACY].set_index("limit")
    lines = []
    for limit in (limit for limit in BROKEN if limit in broken.index):
        site, excess, unit, key = broken.loc[limit, ["site", "excess", "unit", "element"]]
        if limit == "power_flow":
            lines.append(f"{BROKEN[limit]}, in {site}")
            continue
        place = "" if key.startswith("ext_grid") else f"at {_element(nets[site], key)} "
        lines.append(f"{BROKEN[limit]} by {_excess(limit, excess, unit, key)}, {place}in {site}")
    return lines


def _element(net: Mapping[str, Any], key: str) -> str:
    return named(net, ".".join(key.split(".")[:2]))


def _excess(limit: str, excess: float, unit: str, key: str) -> str:
    if limit == "loading":
        return f"{percent(excess)} %"
    if " or " in unit:  # the key's column says which
        unit = {"mw": "MW", "mvar": "Mvar", "mva": "MVA"}[key.rpartition("_")[2]]
    return f"{figure(excess, 2)} {unit}"


def _table(summary: pd.DataFrame, first: str, columns: Columns, currency: str) -> Table:
    shown = {column: look for column, look in columns.items() if column in summary}
    rows = [
        [str(name), *(show(row[column]) for column, (_, show) in shown.items())]
        for name, row in summary.iterrows()
    ]
    return Table([first, *(text.format(currency=currency) for text, _ in shown.values())], rows)
