"""Following an award: answer the errors by the mixed plan, then trim the PCC onto schedule."""

import numpy as np
from scipy.optimize import brentq

from vpp_pypsa.arrays import Complexes, Floats
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.feeder.sweep import Flow, power_flow
from vpp_pypsa.methods.policy import Policy, Situation
from vpp_pypsa.methods.robust.check.plan import Plan, unpack
from vpp_pypsa.methods.robust.stored import fleets_in

ON_SCHEDULE = 1e-9  # MW and Mvar
MAX_TRIMS = 25  # each gains a factor of about ten, the inverse of the marginal loss


def make_policy(feeder: Feeder, bid: Bid, weights: Floats) -> Policy:
    """The policy for the mix of the bid's plans under these weights."""
    return _Trimming(feeder, bid, weights)


class _Trimming:
    def __init__(self, feeder: Feeder, bid: Bid, weights: Floats) -> None:
        assert bid.private is not None
        used, offer = np.flatnonzero(weights), bid.offer
        mix = np.zeros((len(feeder.snapshots), len(used)))
        mix[offer.period[used], np.arange(len(used))] = weights[used]
        self._feeder, self._available = feeder, feeder.available()
        self._plans = Plan(*map(fleets_in(bid).spread, unpack(mix @ bid.private.plans[used])))
        self._target = mix @ (offer.p_mw + 1j * offer.q_mvar)[used]
        self._tolerance = complex(bid.tolerance_mw, bid.tolerance_mvar)

    def __call__(self, now: Situation) -> Complexes:
        plan = Plan(*(values[now.period] for values in self._plans))
        answer = self._answer(now, plan)
        low, high = plan.p_low + 1j * plan.q_low + answer, plan.p_high + 1j * plan.q_high + answer
        devices, target = self._feeder.devices, self._target[now.period]
        floor = now.p_min + 1j * devices.q_min[now.period]
        ceiling = now.p_max + 1j * devices.q_max[now.period]
        injection, flow = self._trimmed(
            now, _clip(low, floor, ceiling), _clip(high, floor, ceiling), target
        )
        if now.within_set or not flow.converged:
            return injection
        # Beyond the set, use the rest of the devices' room to get back within the tolerances, as
        # far as that does the grid no harm.
        miss = flow.pcc - target
        beyond = miss - _clip(miss, -self._tolerance, self._tolerance)
        low = _where(injection, floor, beyond.real < 0, beyond.imag < 0)
        high = _where(injection, ceiling, beyond.real > 0, beyond.imag > 0)
        further, _ = self._trimmed(now, low, high, flow.pcc - beyond)
        for step in (1, 0.5, 0.25):
            trial = injection + step * (further - injection)
            if _strain(self._flow(now, trial)) <= _strain(flow):
                return trial
        return injection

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

    def _flow(self, now: Situation, injection: Complexes, start: Flow | None = None) -> Flow:
        feeder = self._feeder
        demand = now.demand - feeder.grid.tree.gather(feeder.devices.node, injection)
        voltage = start.voltage if start is not None and start.converged else None
        return power_flow(feeder.grid, feeder.vm_pcc[now.period], demand, voltage)

    def _trimmed(
        self, now: Situation, low: Complexes, high: Complexes, target: complex
    ) -> tuple[Complexes, Flow]:
        """The point of the bands that puts the PCC on the target, or as near as they allow."""
        band = high - low
        widths = np.array([band.real.sum(), band.imag.sum()])
        per_unit = np.divide(1, widths, out=np.zeros(2), where=widths > 0)
        flow: Flow | None = None

        def at(trims: Floats) -> Complexes:
            return low + trims[0] * band.real + 1j * trims[1] * band.imag

        def step(trims: Floats) -> Floats:
            nonlocal flow
            flow = self._flow(now, at(trims), flow)
            miss = flow.pcc - target if flow.converged else 0j
            return np.clip(trims + np.array([miss.real, miss.imag]) * per_unit, 0, 1) - trims

        trims = np.full(2, 0.5)
        for _ in range(MAX_TRIMS):
            change = step(trims)
            if (np.abs(change) * widths).max() < ON_SCHEDULE:
                break
            trims += change
        else:
            # Losses so steep that the steps do not shrink. Each step points inwards at both ends
            # of its band, so bracketing finds a point at which it is zero.
            def q_trim(p_trim: float) -> Floats:
                return np.array([p_trim, brentq(lambda q: step(np.array([p_trim, q]))[1], 0, 1)])

            trims = q_trim(brentq(lambda p: step(q_trim(p))[0], 0, 1))
            step(trims)
        assert flow is not None
        return at(trims), flow


def _clip(values: Complexes, low: Complexes | complex, high: Complexes | complex) -> Complexes:
    return np.clip(values.real, low.real, high.real) + 1j * np.clip(
        values.imag, low.imag, high.imag
    )


def _where(values: Complexes, other: Complexes, real: bool, imaginary: bool) -> Complexes:
    return (other if real else values).real + 1j * (other if imaginary else values).imag


def _strain(flow: Flow) -> float:
    """The worst excess over a voltage limit or a rating."""
    if not flow.converged:
        return np.inf
    voltage = np.maximum(flow.grid.vm_min - flow.vm_pu, flow.vm_pu - flow.grid.vm_max)
    return float(max(voltage.max(), (flow.loading - 1).max(initial=0)))
