"""A bid by the published method: envelopes and modes first, then each period's vertices."""

import warnings

import numpy as np

from vpp_pypsa.arrays import Ints
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.offer import Private
from vpp_pypsa.errors import InputError, SolverError, VppWarning
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.branchflow import BranchFlow
from vpp_pypsa.methods.compiled import search_from
from vpp_pypsa.methods.linking import ramped, stores
from vpp_pypsa.methods.merit import merit_order
from vpp_pypsa.methods.period import Found, Settings
from vpp_pypsa.methods.scenario.corners import Scenarios, check_size, dropped, scenarios_of
from vpp_pypsa.methods.scenario.diagnose import check_pcc_voltage, check_periods, linking_error
from vpp_pypsa.methods.scenario.envelopes import IDLE, Appendix, Envelopes, physical
from vpp_pypsa.methods.scenario.model import REPORTED, ScenarioPeriod
from vpp_pypsa.methods.scenario.relaxation import tolerance_of
from vpp_pypsa.methods.search import Effort, UnlinkedError

MERIT_VERTICES = 10  # for each period of a day; a short horizon gets more
# Only stores link the periods. Without any that move, the merit order already has each price.
EFFORT, LINKED_EFFORT = Effort(curves=1), Effort(curves=8)


def build_bid(
    feeder: Feeder, settings: Settings, *, critical: int | None = None, pairwise: bool = False
) -> Bid:
    """`critical` keeps only that many errors in each period; `pairwise` adds (26)-(27)."""
    _check_options(critical, pairwise)
    critical = None if critical is None else int(critical)
    check_size(feeder, critical, pairwise)
    flow, devices = BranchFlow(feeder), feeder.devices
    check_pcc_voltage(flow)
    found, envelopes = _search(flow, scenarios_of(feeder, critical), settings, bool(pairwise))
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
    given = tolerance_of(flow)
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
        dropped=dropped(feeder, critical),
    )


def _search(
    flow: BranchFlow, scenarios: list[Scenarios], settings: Settings, pairwise: bool
) -> tuple[Found, Envelopes]:
    """Where the envelopes fail a corner that they were not chosen for, choose them again."""
    feeder, devices = flow.feeder, flow.feeder.devices
    linked = len(ramped(devices)) + len(stores(devices)) > 0
    width = 2 * len(devices) * max(map(len, scenarios))
    most = round(MERIT_VERTICES * max(24 / len(scenarios), 1) ** 0.6)
    rows: list[Ints] = [np.arange(len(each)) if pairwise else each.extremes for each in scenarios]
    while True:
        chosen = list(zip(scenarios, rows, strict=True))
        appendix = Appendix(flow, chosen, settings, pairwise) if linked else None
        envelopes = appendix.solve() if appendix else physical(feeder)
        if envelopes is None:
            check_periods(flow, chosen, pairwise, settings.solver)
            raise linking_error(flow, appendix.misses() if appendix else None)
        models = [
            ScenarioPeriod(
                flow, each, envelopes, width=width, pairwise=pairwise, solver=settings.solver
            )
            for each in scenarios
        ]
        curves = [merit_order(model, envelopes.links, feeder, most) for model in models]
        if all(curves):
            seeds = [vertex for curve in curves for vertex in curve]
            effort = LINKED_EFFORT if envelopes.modes.any() else EFFORT
            try:
                found = search_from(seeds, models, envelopes.links, feeder, settings, effort)
            except UnlinkedError:
                pass
            else:
                return found, envelopes
        before = sum(map(len, rows))
        rows = [np.union1d(old, model.rows) for old, model in zip(rows, models, strict=True)]
        if not linked or sum(map(len, rows)) == before:
            break
    check_periods(flow, list(zip(scenarios, rows, strict=True)), pairwise, settings.solver)
    if linked:
        raise linking_error(flow, None)
    raise SolverError(
        f"The solver found no point at {feeder.snapshots[curves.index([])]} that passes the "
        "checks. Look for a limit that is only just met, or try another solver."
    )


def _check_options(critical: object, pairwise: object) -> None:
    whole = isinstance(critical, int | np.integer) and not isinstance(critical, bool)
    if critical is not None and not (whole and np.greater_equal(critical, 0)):
        raise InputError(
            f"critical is {critical!r}. Give the number of uncertain sources to keep, 0 or more, "
            "or leave it out to keep them all."
        )
    if not isinstance(pairwise, bool | np.bool_):
        raise InputError(f"pairwise is {pairwise!r}. Give True or False.")
