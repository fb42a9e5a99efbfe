"""The nonanticipative policy (38)-(41): mix the scenarios' dispatches as the errors mix."""

import numpy as np

from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.schedule import Schedule
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.baselines.scenario.corners import scenarios_of
from vpp_pypsa.methods.policy import Aim, Policy, Situation, mixed_plans


def make_policy(feeder: Feeder, bid: Bid, schedule: Schedule) -> Policy:
    """The published policy stands wherever it holds in AC. Elsewhere the operator does its best."""
    assert bid.private is not None
    devices, details = feeder.devices, bid.private.details
    scenarios = scenarios_of(feeder, details["critical"])
    envelopes = np.array([details["p_low"], details["p_high"]], dtype=float)
    plans = mixed_plans(bid, schedule)
    tolerance = np.array([bid.tolerance_mw, bid.tolerance_mvar])

    def policy(now: Situation) -> Aim:
        period, count = now.period, len(scenarios[now.period])
        dispatch = plans[period, : count * 2 * len(devices)].reshape(count, 2, len(devices))
        p, q = dispatch[:, 0], dispatch[:, 1]
        # The linking rows cover a store anywhere between its scenarios.
        room = np.where(devices.is_store, [p.min(axis=0), p.max(axis=0)], envelopes[:, period])
        shares = scenarios[period].shares(now.error.real)
        plan = shares @ p + 1j * (shares @ q)
        return Aim(plan, (room[0], room[1]), tolerance, "likely")

    return policy
