"""A bid by the published method: envelopes and modes first, then each period's vertices."""

import warnings

import numpy as np

from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.offer import Private
from vpp_pypsa.errors import InputError, VppWarning
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.baselines.scenario.corners import check_size, dropped, scenarios_of
from vpp_pypsa.methods.baselines.scenario.diagnose import check_pcc_voltage, refusal
from vpp_pypsa.methods.baselines.scenario.envelopes import IDLE, Envelopes
from vpp_pypsa.methods.baselines.scenario.model import REPORTED
from vpp_pypsa.methods.baselines.scenario.problem import Problem
from vpp_pypsa.methods.baselines.scenario.relaxation import tolerance_of
from vpp_pypsa.methods.baselines.scenario.scope import check_devices
from vpp_pypsa.methods.search.linking import stores
from vpp_pypsa.methods.search.merit import search_all
from vpp_pypsa.methods.search.period import Found, Settings
from vpp_pypsa.methods.search.vertices import Effort, UnlinkedError

MERIT_VERTICES = 10  # for each period of a day; a short horizon gets more
# Only stores link the periods. Without any that move, the merit order already has each price.
EFFORT, LINKED_EFFORT = Effort(curves=1), Effort(curves=8)


def build_bid(
    feeder: Feeder, settings: Settings, *, critical: int | None = None, pairwise: bool = False
) -> Bid:
    """`critical` keeps only that many errors in each period; `pairwise` adds (26)-(27)."""
    _check_options(critical, pairwise)
    critical = None if critical is None else int(critical)
    check_devices(feeder)
    check_size(feeder, critical, pairwise)
    check_pcc_voltage(feeder)
    devices, scenarios = feeder.devices, scenarios_of(feeder, critical)
    rows = [np.arange(len(each)) if pairwise else each.extremes for each in scenarios]
    problem = Problem(feeder, scenarios, rows, settings, bool(pairwise))
    found, envelopes = _search(problem)
    store_labels = tuple(devices.labels[each] for each in stores(devices))
    idle = [store_labels[each] for each in np.flatnonzero((envelopes.modes == IDLE).all(axis=0))]
    if idle and settings.prices is None and len(feeder.snapshots) > 1:
        named = ", ".join(idle[:5]) + (f" and {len(idle) - 5} more" if len(idle) > 5 else "")
        warnings.warn(
            f"The scenario method keeps {named} idle in every period, because its storage modes "
            "have no reason to move. Give prices= to have them follow a price forecast.",
            VppWarning,
            stacklevel=3,
        )
    given = tolerance_of(problem.flow)
    tolerance = np.where(np.isfinite(given), given, found.plans[:, 1:REPORTED].max(axis=0))
    details = {
        "critical": critical,
        "p_low": envelopes.p_low.tolist(),
        "p_high": envelopes.p_high.tolist(),
        "modes": envelopes.modes.tolist(),
        "mixed_integer": envelopes.mixed_integer,
    }
    return Bid(
        snapshots=feeder.snapshots,
        hours=feeder.hours,
        method="scenario",
        tolerance_mw=tolerance[0],
        tolerance_mvar=tolerance[1],
        offer=found.vertices,
        links=envelopes.links,
        private=Private(feeder.digest, found.plans[:, REPORTED:], (), store_labels, details),
        columns={"relaxation_gap": found.plans[:, 0]},
        dropped=(*dropped(feeder, critical), *feeder.voltage_errors),
    )


def _search(problem: Problem) -> tuple[Found, Envelopes]:
    feeder = problem.feeder
    most = round(MERIT_VERTICES * max(24 / len(feeder.snapshots), 1) ** 0.6)
    while prepared := problem.prepare():
        envelopes, models = prepared
        links, effort = envelopes.links, LINKED_EFFORT if envelopes.modes.any() else EFFORT
        try:
            found = search_all(models, links, feeder, problem.settings, effort, most)
        except UnlinkedError:
            if not problem.learn(models):
                break
        else:
            return found, envelopes
    raise refusal(problem)


def _check_options(critical: object, pairwise: object) -> None:
    count = isinstance(critical, int | np.integer) and critical >= 0
    if isinstance(critical, bool) or not (count or critical is None):
        raise InputError(
            f"critical is {critical!r}. Give the number of uncertain sources to keep, 0 or more, "
            "or leave it out to keep them all."
        )
    if not isinstance(pairwise, bool | np.bool_):
        raise InputError(f"pairwise is {pairwise!r}. Give True or False.")
