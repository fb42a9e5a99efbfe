"""Proposing plans on the small models, and passing only those that the full tree certifies."""

from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np

from vpp_pypsa.arrays import Bools, Floats
from vpp_pypsa.methods.robust.check.certify import Verdict, certify, tidied, vertices_of
from vpp_pypsa.methods.robust.check.plan import pack, steady, unpack
from vpp_pypsa.methods.robust.check.problem import GRID_LIMITS, Problem
from vpp_pypsa.methods.robust.propose.model import Builder, Model
from vpp_pypsa.methods.robust.propose.segments import segments_of
from vpp_pypsa.methods.search.period import Ask, Found, Objective
from vpp_pypsa.methods.solvers.conic import Program, Solver, stack

EXACT_WORK = 300  # nodes × periods up to which the full tree is quick enough to search on
EXACT_NODES = 400  # up to which a period whose small model fails may fall back on the full tree
ATTEMPTS = 5
BATCH = 100_000  # nodes × plans to certify at once: more would leave the processor's cache
NEW_NODES = 12  # for each kind of limit, from one failed plan
OVERSHOOT = 1.5  # a margin grows by this multiple of the excess, so that few plans fail again


class Period:
    """One period's small model, with the nodes and margins that failed plans have taught it."""

    def __init__(self, problem: Problem, period: int, solver: str | None) -> None:
        self._period, self._name = period, solver
        grid = problem.feeder.grid
        self._kept = np.full(len(grid.tree), len(grid.tree) * len(problem.reference) <= EXACT_WORK)
        self._kept[problem.kept_nodes] = True
        self.segments = segments_of(grid, self._kept)
        self.recentre(problem)
        self.margins = {name: np.zeros(rows.shape[1]) for name, rows in self.start.excess.items()}

    def recentre(self, problem: Problem) -> None:
        """Use this problem's tangent from now on."""
        period = np.array([self._period])
        self._problem, self.start = (
            problem,
            certify(problem, period, steady(problem.reference[period])),
        )
        self._solver: Solver | None = None
        if np.isnan(
            self.start.worst.v_low
        ).any():  # nothing to shift the small model's equations to
            self._keep(np.ones_like(self._kept))

    def write(self, program: Program) -> tuple[Model, dict[str, Floats]]:
        """Add this period to a program. Also gives the margins for the model's limits."""
        model = Builder(program, self._problem, self._period, self.segments, self.start).model()
        return model, {name: self._margins_of(name) for name in model.limits}

    def propose(self, goal: Objective) -> Floats | None:
        """The packed plan that is best in the small model."""
        if not self._problem.flexible[self._period]:
            return pack(self.start.plan)[0]
        if self._solver is None:
            program = Program()
            self._model, _ = self.write(program)
            self._rows = {n: program.nonpositive(rows) for n, rows in self._model.limits.items()}
            self._plan = stack(list(self._model.plan))
            self._solver = Solver(program, self._name)
        margins = np.zeros(self._solver.inequalities)
        for name, rows in self._rows.items():
            margins[rows] = self._margins_of(name)
        gradient = self._model.gradient(self._problem, goal, self._solver.size)
        x = self._solver.minimise(gradient, margins)
        return None if x is None else self._plan.at(x)

    def learn(self, excess: dict[str, Floats]) -> bool:
        """Keep the nodes whose limits broke unseen, tighten the rest, and say if any is new."""
        parent, segments = self._problem.feeder.grid.tree.parent, self.segments
        kept = self._kept.copy()
        for name, over in excess.items():
            broken = over > self._problem.allowance(name)
            if name in GRID_LIMITS:
                seen = np.zeros(len(over), dtype=bool)
                seen[segments.node[segments.single] if name == "current" else segments.node] = True
                # The worst of each segment stands for its neighbours, if it beats the seen ones.
                worst_first = np.flatnonzero(broken)[np.argsort(-over[broken], kind="stable")]
                leaders = np.unique(segments.home[worst_first], return_index=True)[1]
                new = worst_first[np.sort(leaders)]
                new = new[~seen[new]][:NEW_NODES]
                kept[new] = True
                if name == "current":
                    kept[parent[new]] = True
                broken &= seen
            self.margins[name][broken] += OVERSHOOT * over[broken]
        return self._keep(kept)

    def widen(self) -> bool:
        """Drop the margins and use the full tree, if it is small enough and not yet in use."""
        tightened = any(margins.any() for margins in self.margins.values())
        for margins in self.margins.values():
            margins[:] = 0
        if self.segments.exact or len(self._kept) > EXACT_NODES:
            return tightened
        return self._keep(np.ones_like(self._kept))

    def _keep(self, kept: Bools) -> bool:
        if (kept == self._kept).all():
            return False
        self._kept, self._solver = kept, None
        self.segments = segments_of(self._problem.feeder.grid, kept)
        return True

    def _margins_of(self, name: str) -> Floats:
        margins = self.margins[name]
        return margins[self.segments.node] if name in GRID_LIMITS else margins


class Horizon:
    """All periods' models. The answers do not depend on the number of threads."""

    def __init__(self, problem: Problem, solver: str | None, threads: Executor) -> None:
        self.problem, self._threads = problem, threads
        self.periods = [Period(problem, t, solver) for t in range(len(problem.reference))]
        self._map = map if solver else threads.map  # cvxpy is not safe in threads

    def references(self) -> list[Found]:
        """The reference plans that are safe as they stand."""
        verdicts = (period.start for period in self.periods)
        return [vertices_of(self.problem, v, np.zeros((1, 2))) for v in verdicts if v.safe[0]]

    def solve(self, asks: Sequence[Ask]) -> list[Found | None]:
        """A certified vertex for each ask, where one is found."""
        answers: list[Found | None] = [None] * len(asks)
        waiting = list(range(len(asks)))
        for _ in range(ATTEMPTS):
            plans = self._propose(asks, waiting)
            empty = {asks[ask][0] for ask in waiting if ask not in plans}
            again = {period for period in sorted(empty) if self.periods[period].widen()}
            waiting = [ask for ask in waiting if ask not in plans and asks[ask][0] in again]
            lessons: dict[int, list[dict[str, Floats]]] = defaultdict(list)
            for batch, verdict in self._certified(asks, plans):
                lean = np.array([[asks[ask][1].p_mw, asks[ask][1].q_mvar] for ask in batch])
                found = vertices_of(self.problem, verdict, lean)
                for row, ask in enumerate(batch):
                    if verdict.safe[row]:
                        answers[ask] = found.take(np.array([row]))
                    else:
                        waiting.append(ask)
                        lessons[asks[ask][0]].append({n: e[row] for n, e in verdict.excess.items()})
            for period, failed in lessons.items():
                worst = {name: np.fmax.reduce([e[name] for e in failed]) for name in failed[0]}
                if np.isnan(worst["voltage_low"]).any():
                    self.periods[period].widen()
                else:
                    self.periods[period].learn(worst)
            if not waiting:
                break
        return answers

    def _propose(self, asks: Sequence[Ask], waiting: list[int]) -> dict[int, Floats]:
        by_period = defaultdict(list)
        for ask in sorted(waiting):
            by_period[asks[ask][0]].append(ask)

        def work(period: int) -> list[tuple[int, Floats | None]]:
            return [(ask, self.periods[period].propose(asks[ask][1])) for ask in by_period[period]]

        return {
            a: plan for part in self._map(work, by_period) for a, plan in part if plan is not None
        }

    def _certified(
        self, asks: Sequence[Ask], plans: dict[int, Floats]
    ) -> list[tuple[list[int], Verdict]]:
        problem = self.problem

        def work(batch: list[int]) -> tuple[list[int], Verdict]:
            period = np.array([asks[ask][0] for ask in batch])
            plan = tidied(problem, period, unpack(np.array([plans[ask] for ask in batch])))
            return batch, certify(problem, period, plan)

        return list(self._threads.map(work, batches_of(problem, list(plans))))


def batches_of(problem: Problem, plans: list[int]) -> list[list[int]]:
    """The plans in groups of a size that is quick to certify."""
    step = max(BATCH // len(problem.feeder.grid.tree), 1)
    return [plans[first : first + step] for first in range(0, len(plans), step)]
