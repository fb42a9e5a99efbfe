"""What the bill falls by in a bid for which some limits are eased."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cached_property
from threading import Lock

import numpy as np

from vpp_pypsa.arrays import Floats
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.errors import InfeasibleError, SolverError
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.robust.build import extended, sketched
from vpp_pypsa.methods.search.period import thread_count
from vpp_pypsa.studies.bottlenecks.limits import TOLERANCES, Limit, eased

AT_ONCE = 2  # searches; each fills the gaps in which the other uses one core


class Savings:
    """Each saving is the gap between two bills that were found in the same way."""

    def __init__(self, feeder: Feeder, bid: Bid, price: Floats, solver: str | None) -> None:
        self._feeder, self._price, self._solver = feeder, price, solver
        # What the bid lacks at these prices must not count as a gain from easing.
        self.bid = self._extended(feeder, bid)
        self._complete = self.bid is bid
        self._once = Lock()  # for the bills with nothing eased: cached_property has none from 3.12

    def each(self, groups: Sequence[Sequence[Limit]]) -> Iterator[float]:
        """The saving from easing each group of limits, with the other groups as they are."""
        if self._solver:  # cvxpy is not safe in threads
            yield from map(self._of, groups)
            return
        with ThreadPoolExecutor(min(thread_count(), AT_ONCE)) as threads:
            yield from threads.map(self._of, groups)

    def _of(self, limits: Sequence[Limit]) -> float:
        looser = eased(self._feeder, limits)
        # A pool's plans were made within the grid's limits, and (F5) keeps new ones near them.
        if self.bid.menus and any(limit.name not in TOLERANCES for limit in limits):
            with suppress(InfeasibleError, SolverError):
                after = self._sketched(looser)
                with self._once:
                    return max(self._bill_of_sketch - after, 0.0)
        # The bid's vertices stay safe under looser limits, so the search goes on from them.
        after = self._bill(self._extended(looser, self.bid))
        with self._once:
            return max(self._bill_searched_on - after, 0.0)

    @cached_property
    def _bill_of_sketch(self) -> float:
        return self._sketched(self._feeder)

    @cached_property
    def _bill_searched_on(self) -> float:
        """What any further search finds must not count as a gain either."""
        return self._bill(self.bid if self._complete else self._extended(self._feeder, self.bid))

    def _sketched(self, feeder: Feeder) -> float:
        return self._bill(sketched(feeder, self._price, self._solver))

    def _extended(self, feeder: Feeder, bid: Bid) -> Bid:
        return extended(feeder, bid, self._price, np.ones(len(self._price)), self._solver)

    def _bill(self, bid: Bid) -> float:
        schedule = bid.respond(self._price)
        return schedule.cost + self._feeder.hours * float(self._price @ schedule.p_mw)
