"""Choosing a bid's vertices: the outline first, then those that the day and its prices need."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np

from vpp_pypsa.arrays import Bools, Floats
from vpp_pypsa.bid.offer import Links, Menu
from vpp_pypsa.errors import InfeasibleError, SolverError
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.search.curves import price_level, sample_curves
from vpp_pypsa.methods.search.linking import periods_in_words, ramped, stores
from vpp_pypsa.methods.search.master import Answer, Master
from vpp_pypsa.methods.search.outline import distinct, trace
from vpp_pypsa.methods.search.period import Ask, Found, PeriodModel, Settings, SolveMany

NO_EXCESS = 1e-9  # summed over the linking rows, each in units of its device's size
MAX_LINKING_ROUNDS = 60
GAIN = 2e-4  # the least gain worth a vertex, as a share of price level × the region's width
FORECAST_ROUNDS = 12  # at most, for a price forecast's own curves


@dataclass(frozen=True)
class Effort:
    """How long to search. Counts, not times, so that the same input gives the same bid."""

    outline: int = 10  # directions for each period of a day; a short horizon gets more
    curves: int = 24  # sampled price curves
    vertices: int = 44  # to keep for each period, on average


class UnlinkedError(InfeasibleError):
    """No mix of the vertices found keeps the linking rows."""


class UnsolvedError(SolverError):
    """Some periods' models gave no vertex."""

    periods: Sequence[int] = ()


def search(
    models: Sequence[PeriodModel],
    links: Links,
    feeder: Feeder,
    settings: Settings,
    effort: Effort = Effort(),
) -> Found:
    """The vertices of a bid, sorted by period, from one model for each period."""

    def solve(asks: Sequence[Ask]) -> list[Found | None]:
        return [models[period].solve(objective) for period, objective in asks]

    return Search(solve, links, feeder, settings).run(effort)


class Search:
    """A growing set of checked vertices."""

    def __init__(
        self,
        solve: SolveMany,
        links: Links,
        feeder: Feeder,
        settings: Settings,
        menus: tuple[Menu, ...] = (),
    ) -> None:
        self._menus = menus
        self._solve, self._links, self._feeder, self._settings = solve, links, feeder, settings
        self._periods = len(feeder.snapshots)
        self._price = price_level(feeder, settings.prices)

    def run(self, effort: Effort, seeds: Sequence[Found] = ()) -> Found:
        """Search from nothing, or from vertices known to be safe."""
        steps = effort.curves + 2 * effort.outline
        self._settings.progress(0, steps)
        short = max(24 / self._periods, 1) ** 0.5
        most, accuracy = round(effort.outline * short), 0.01 / short**2
        outline = trace(self._solve, self._links, price=self._price, most=most, accuracy=accuracy)
        self._start([*seeds, *outline])
        essential = self._link().weights > 0
        essential[: self._started] = True
        self._settings.progress(2 * effort.outline, steps)
        forecast = self._settings.prices
        self._explore(sample_curves(self._feeder, forecast, effort.curves), steps)
        found = [essential]
        if forecast is not None:
            rounds = max(2 * FORECAST_ROUNDS // max(len(forecast), 2), 1)
            found += [self._converge(curve, rounds).weights > 0 for curve in forecast]
        self._settings.progress(steps, steps)
        return self._pruned(found, effort)

    def extend(self, known: Found, prices: Floats, worth: Floats) -> Found:
        """The new vertices that a finished bid's best schedule at these prices would use."""
        self._start([known])
        self._link()
        used = np.flatnonzero(self._converge(prices, FORECAST_ROUNDS, worth).weights > 0)
        return Found.join(self._found).take(used[used >= self._started])

    def _start(self, seeds: Sequence[Found]) -> None:
        """Begin with these. Every period needs a vertex."""
        present = {int(period) for seed in seeds for period in seed.vertices.period}
        if absent := sorted(set(range(self._periods)) - present):
            error = UnsolvedError(
                f"The solver found no point that passes the checks at "
                f"{periods_in_words(self._feeder, absent)}. Look for a limit that is only just "
                "met, or try another solver."
            )
            error.periods = absent
            raise error
        found = Found.join(list(seeds))
        found = found.take(distinct(found))
        self._found, self._started = [found], len(found)
        self._master = Master(self._links, found.vertices, self._menus)
        v = found.vertices
        width = max(np.ptp(v.p_mw[v.period == period]) for period in range(self._periods))
        self._gain = GAIN * self._price * width + 1e-12

    def _converge(self, prices: Floats, rounds: int, worth: Floats | float = 1.0) -> Answer:
        """Add vertices until none lowers the bill at these prices."""
        for _ in range(rounds):
            answer = self._master.cheapest(prices, worth)
            if not self._add(self._improving(answer, self._gain / 10)):
                return answer
        return self._master.cheapest(prices, worth)

    def _link(self) -> Answer:
        """Add vertices until the linking rows hold, or no vertex brings them nearer."""
        for _ in range(MAX_LINKING_ROUNDS):
            answer = self._master.least_excess()
            if answer.value <= NO_EXCESS:
                self._master.forbid_excess()
                return answer
            if not self._add(self._improving(answer, 1e-3 * answer.value / self._periods)):
                break
        raise UnlinkedError(self._unlinked(answer))

    def _explore(self, curves: Floats, steps: int) -> None:
        """One round for each curve. The next LP runs while this round's models are solved."""
        master, idle = self._master, 0
        new: list[Found] = []
        self._curves = curves
        with ThreadPoolExecutor(1) as beside:
            answer = master.cheapest(curves[0], rough=True)
            for done, curve in enumerate(np.roll(curves, -1, axis=0), start=1):
                self._add(new)
                following = beside.submit(master.cheapest, curve, rough=True)
                new = self._improving(answer, self._gain)
                answer = following.result()
                self._settings.progress(steps - len(curves) + done, steps)
                idle = 0 if new else idle + 1
                if idle == 12:
                    break
        self._add(new)

    def _improving(self, answer: Answer, gain: float) -> list[Found]:
        found = self._solve(list(enumerate(answer.objectives)))
        return [
            vertex
            for vertex, goal, threshold in zip(
                found, answer.objectives, answer.thresholds, strict=True
            )
            if vertex is not None and goal.of(vertex.vertices)[0] < threshold - gain
        ]

    def _add(self, new: list[Found]) -> bool:
        if new:
            self._found.append(Found.join(new))
            self._master.add(self._found[-1].vertices)
        return bool(new)

    def _pruned(self, essential: list[Bools], effort: Effort) -> Found:
        """The essential vertices, and of the others those that the sampled prices use most."""
        found = Found.join(self._found)
        room = effort.vertices * max(self._periods, 24)
        keep = np.arange(len(found))
        if len(found) > room:
            with ThreadPoolExecutor(2) as threads:
                answers = threads.map(partial(self._master.cheapest, rough=True), self._curves)
                use = np.sqrt(np.maximum([answer.weights for answer in answers], 0)).sum(axis=0)
            for mask in essential:
                use[np.flatnonzero(mask)] = np.inf
            keep = np.sort(np.argsort(-use, kind="stable")[: max(room, np.isinf(use).sum())])
        return found.take(keep[np.argsort(found.vertices.period[keep], kind="stable")])

    def _unlinked(self, answer: Answer) -> str:
        devices = self._feeder.devices
        excess = np.hstack([answer.ramp_excess, answer.energy_excess])
        if not excess.any():
            return "The grid carries no mix of the stores' plans. Relax the limit that binds."
        column = int(excess.sum(axis=0).argmax())
        units = np.concatenate([ramped(devices), stores(devices)])
        label = devices.labels[units[column]] if len(units) == excess.shape[1] else "a fleet"
        missed = np.flatnonzero(excess[:, column] > 1e-6 * excess[:, column].max())
        when = periods_in_words(self._feeder, missed)
        if column < answer.ramp_excess.shape[1]:
            limit, unit, mend = "ramp", "MW", "Raise its ramp limits"
        else:
            limit, unit, mend = "energy", "MWh", "Change its max_e_mwh or soc_percent"
        return (
            f"No schedule keeps the {limit} limits of {label}: they are missed by "
            f"{excess[:, column].sum():.4g} {unit} in all, at {when}. {mend}, or relax the limits "
            "that force it to run."
        )
