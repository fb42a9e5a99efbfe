"""A feeder with its scenarios, and the step from there to one solvable model for each period."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vpp_pypsa.arrays import Ints
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.baselines.branchflow import BranchFlow
from vpp_pypsa.methods.baselines.scenario.corners import Scenarios
from vpp_pypsa.methods.baselines.scenario.envelopes import Appendix, Envelopes, physical
from vpp_pypsa.methods.baselines.scenario.model import ScenarioPeriod
from vpp_pypsa.methods.search.linking import ramped, stores
from vpp_pypsa.methods.search.outline import towards
from vpp_pypsa.methods.search.period import Settings


@dataclass(eq=False)
class Problem:
    """`rows` are the scenarios that the Appendix holds in each period. They only ever grow."""

    feeder: Feeder
    scenarios: list[Scenarios]
    rows: list[Ints]
    settings: Settings
    pairwise: bool

    @cached_property
    def flows(self) -> list[BranchFlow]:
        """Each period's equations. They differ only where taps move or limits are eased."""
        feeder, periods = self.feeder, range(len(self.scenarios))
        if len(feeder.taps) or feeder.eased is not None:
            return [BranchFlow(feeder, period) for period in periods]
        return [BranchFlow(feeder)] * len(periods)

    @property
    def flow(self) -> BranchFlow:
        """The first period's equations, for what all periods share."""
        return self.flows[0]

    @property
    def linked(self) -> bool:
        """Whether a ramp or a store ties the periods together."""
        return len(ramped(self.feeder.devices)) + len(stores(self.feeder.devices)) > 0

    @property
    def chosen(self) -> list[tuple[Scenarios, Ints]]:
        """Each period's scenarios with its `rows`."""
        return list(zip(self.scenarios, self.rows, strict=True))

    def within(self, tolerance_mw: float | None, tolerance_mvar: float | None) -> "Problem":
        """The same problem with other tolerances."""
        feeder = replace(self.feeder, tolerance_mw=tolerance_mw, tolerance_mvar=tolerance_mvar)
        return replace(self, feeder=feeder)

    def appendix(self) -> Appendix:
        """The problem that chooses the envelopes and modes."""
        return Appendix(self.flows, self.chosen, self.settings, self.pairwise)

    def prepare(self) -> tuple[Envelopes, list[ScenarioPeriod]] | None:
        """Envelopes under which every period has a solution, and its model; or None.

        Where the envelopes fail a corner that they were not chosen for, they are chosen again.
        """
        width = 2 * len(self.feeder.devices) * max(map(len, self.scenarios))
        while envelopes := self.appendix().solve() if self.linked else physical(self.feeder):
            models = [
                ScenarioPeriod(
                    self.flows, each, envelopes, width, self.pairwise, self.settings.solver
                )
                for each in self.scenarios
            ]
            cheapest = towards(np.zeros(2), envelopes.links, 1.0)
            solved = [model.solve(cheapest) is not None for model in models]
            if all(solved):
                return envelopes, models
            if not (self.learn(models) and self.linked):
                break
        return None

    def learn(self, models: list[ScenarioPeriod]) -> bool:
        """Take on the corners that these models found to bind. False if there are no new ones."""
        before = sum(map(len, self.rows))
        self.rows = [np.union1d(old, new.rows) for old, new in zip(self.rows, models, strict=True)]
        return sum(map(len, self.rows)) > before
