"""One seed's feeder, bid and days, judged by pandapower."""

import re
import time
import traceback
import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import vpp_pypsa as vpp
from tests.judge import Judge, bad_days
from tests.stress.cases import stress_case

SCHEDULES = 8  # half answer random prices, and half are sampled from the bid
SUPPLY_STEPS = 200  # at most 4e-4 pu apart, within what an eased limit may be off by
NEAR = {
    "vm_pu": (0.002, "a voltage within 0.002 pu of its limit"),
    "loading_percent": (0.02, "a loading within 2 % of its limit"),
}


@dataclass
class Outcome:
    seed: int
    tags: list = field(default_factory=list)
    has_bid: bool = False
    refusal: str = ""  # the message, if the input was refused as infeasible or not modelled
    fault: str = ""  # a broken promise, or any other error
    days: int = 0
    flows: int = 0
    cpu_s: float = 0.0

    @property
    def kind_of_refusal(self):
        """The refusal's first words, without its numbers."""
        return " ".join(re.sub(r"[-+]?\d[\d.:e-]*", "#", self.refusal).split()[:9])


def trial(seed, flows):
    """Bid this seed's feeder, and deliver schedules on bad days for at least this many flows."""
    outcome, began = Outcome(seed), time.process_time()
    case = stress_case(seed)
    outcome.tags = case.tags
    try:
        with warnings.catch_warnings(action="ignore", category=vpp.VppWarning):
            feeder = vpp.read_feeder(case.net, case.profiles, **case.terms)
            bid = vpp.compute_bid(feeder)
    except (vpp.InputError, vpp.InfeasibleError) as error:
        outcome.refusal = f"{type(error).__name__}: {error}"
    except Exception:
        outcome.fault = traceback.format_exc(-3)
    else:
        outcome.has_bid = True
        outcome.tags += ["whole-day plans"] * bool(bid.menus)
        try:
            with warnings.catch_warnings(action="error", category=vpp.VppWarning):
                _deliver(case, feeder, bid, outcome, flows)
        except Exception:
            outcome.fault = traceback.format_exc(-3)
    outcome.cpu_s = round(time.process_time() - began, 2)
    return outcome


def _deliver(case, feeder, bid, outcome, flows):
    rng, periods = np.random.default_rng(outcome.seed), len(feeder.snapshots)
    judge = Judge(case.net, feeder, case.profiles, quick=True)
    count = -(-flows // periods)
    days = bad_days(feeder, count, outcome.seed)
    extremes = [_other_supply(feeder, day) for day in days[:2]] + days[:2]
    if feeder.eased is not None:
        judge.ease(pd.DataFrame(index=feeder.snapshots), [None, *_any_supply(feeder, days[:2])])
    schedules = [bid.respond(rng.uniform(-80, 150, periods)) for _ in range(SCHEDULES // 2)]
    schedules += bid.sample(SCHEDULES // 2, outcome.seed)
    # Each schedule meets the forecast and two of the extremes. Random corners fill the rest.
    pairs = [(schedule, None) for schedule in schedules]
    pairs += [(schedules[n // 2], extremes[n % 4]) for n in range(2 * SCHEDULES)]
    pairs += [(schedules[n % SCHEDULES], day) for n, day in enumerate(days[2:])]
    if count < len(pairs) - len(days) + 2:
        pairs = [pairs[n] for n in rng.permutation(len(pairs))]
    outcome.days, outcome.flows = count, count * periods
    runs = judge.assert_all_delivered(bid, pairs[:count])
    # A feeder that stays far from its limits proves little.
    for (table, column), (low, high, unit) in judge.grid_limits.items():
        seen = np.array([run.results[table, column] for run in runs])
        near, tag = NEAR[column]
        if (np.minimum(seen - low, high - seen) < near * unit).any() and tag not in outcome.tags:
            outcome.tags.append(tag)


def _any_supply(feeder, days):
    """These days over the supply's range. Behind a tap changer the worst lies inside the range."""
    key = f"ext_grid.{feeder.ext_grid}.vm_pu"
    steps = 1 if feeder.vm_pcc_range is None else SUPPLY_STEPS if feeder.taps else 2
    supplies = np.linspace(*feeder.supply_range, steps)
    return [day.assign(**{key: supply}) for day in days for supply in supplies]


def _other_supply(feeder, day):
    """The same errors, with the supply voltage at the other end of its range."""
    key = f"ext_grid.{feeder.ext_grid}.vm_pu"
    return day.assign(**{key: feeder.supply_range.sum(axis=0) - day[key]}) if key in day else day
