"""Following an award: answer the errors by the mixed plan, then trim the PCC onto schedule."""

import numpy as np
from scipy.optimize import brentq

from vpp_pypsa.arrays import Complexes, Floats
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.schedule import Schedule
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.feeder.sweep import Flow
from vpp_pypsa.methods.policy import Aim, Policy, Room, Situation
from vpp_pypsa.methods.robust.check.plan import Plan
from vpp_pypsa.methods.robust.stored import awarded_plans

ON_SCHEDULE = 1e-9  # MW and Mvar
MAX_TRIMS = 25  # each gains a factor of about ten, the inverse of the marginal loss
MAX_RETAPS = 3  # searches, since a tap that moves during one spoils it


def make_policy(feeder: Feeder, bid: Bid, schedule: Schedule) -> Policy:
    """The policy for the mix of the bid's plans under this award."""
    return _Trimming(feeder, bid, schedule)


class _Trimming:
    def __init__(self, feeder: Feeder, bid: Bid, schedule: Schedule) -> None:
        self._feeder, self._available = feeder, feeder.available()
        self._plans = awarded_plans(feeder, bid, schedule)
        self._room = Room(feeder.devices, self._plans.p_low, self._plans.p_high)
        self._target = schedule.p_mw.to_numpy() + 1j * schedule.q_mvar.to_numpy()
        self._tolerance = np.array([bid.tolerance_mw, bid.tolerance_mvar])

    def __call__(self, now: Situation) -> Aim:
        plan = Plan(*(values[now.period] for values in self._plans))
        answer = self._answer(now, plan)
        low = now.possible(plan.p_low + 1j * plan.q_low + answer)
        high = now.possible(plan.p_high + 1j * plan.q_high + answer)
        injection, flow = _trimmed(now, low, high, self._target[now.period])
        room = self._room(now)
        room = np.minimum(room[0], injection.real), np.maximum(room[1], injection.real)
        return Aim(injection, room, self._tolerance, "proven", flow)

    def _answer(self, now: Situation, plan: Plan[Floats]) -> Complexes:
        """What the shares add to each device for the errors seen."""
        sources, period = self._feeder.sources, now.period
        plants = sources.device >= 0
        error = now.error[~plants].sum()
        available = (-sources.factor * sources.p_mw[period] - now.error.real)[plants]
        short = np.zeros(len(plan.follow))
        short[sources.device[plants]] = self._available[period, sources.device[plants]]
        short[sources.device[plants]] -= np.maximum(available, 0)
        short = np.maximum(short, 0)
        p = (plan.rise if error.real > 0 else plan.fall) * error.real
        q = (plan.q_rise if error.imag > 0 else plan.q_fall) * error.imag
        return p + plan.cover * short.sum() - plan.follow * short + 1j * q


def _trimmed(
    now: Situation, low: Complexes, high: Complexes, target: complex
) -> tuple[Complexes, Flow | None]:
    """The point of the bands that puts the PCC on the target, or as near as they allow.

    Each flow takes its taps from the one before, so they move only when the trim pushes them out
    of their band. The last flow has the taps at which the PCC is on the target.
    """
    band = high - low
    widths = np.array([band.real.sum(), band.imag.sum()])
    per_unit = np.divide(1, widths, out=np.zeros(2), where=widths > 0)
    flow: Flow | None = None

    def at(trims: Floats) -> Complexes:
        return low + trims[0] * band.real + 1j * trims[1] * band.imag

    def step(trims: Floats) -> Floats:
        nonlocal flow
        flow = now.flow(at(trims), flow)
        miss = flow.pcc - target if flow.converged else 0j
        return np.clip(trims + np.array([miss.real, miss.imag]) * per_unit, 0, 1) - trims

    trims = np.full(2, 0.5)
    for _ in range(MAX_TRIMS):
        change = step(trims)
        if (np.abs(change) * widths).max() < ON_SCHEDULE:
            return at(trims), flow
        trims += change

    # Losses so steep that the steps do not shrink. Each step points inwards at both ends of its
    # band, so bracketing finds a point at which it is zero.
    def q_trim(p_trim: float) -> Floats:
        return np.array([p_trim, brentq(lambda q: step(np.array([p_trim, q]))[1], 0, 1)])

    for _ in range(MAX_RETAPS):
        trims = q_trim(brentq(lambda p: step(q_trim(p))[0], 0, 1))
        if (np.abs(step(trims)) * widths).max() < ON_SCHEDULE:
            break
    return at(trims), flow
