"""A robust bid from a feeder."""

from concurrent.futures import Executor, ThreadPoolExecutor

from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.errors import InfeasibleError, SolverError
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.period import Found, Settings
from vpp_pypsa.methods.robust.diagnose import rescue
from vpp_pypsa.methods.robust.fleets import alone
from vpp_pypsa.methods.robust.horizon import Horizon, thread_count
from vpp_pypsa.methods.robust.problem import Problem
from vpp_pypsa.methods.robust.stored import bid_of
from vpp_pypsa.methods.robust.tuning import centred, first_problem
from vpp_pypsa.methods.search import Effort, Search, UnlinkedError, UnsolvedError

EFFORT = Effort(outline=10, curves=36, vertices=36)
SHORT = 3  # periods up to which the region matters most, and there is time to tune for it


def build_bid(feeder: Feeder, settings: Settings) -> Bid:
    """The bid, or an `InfeasibleError` that says which limit cannot be kept."""
    problem = first_problem(feeder, settings.prices)
    with ThreadPoolExecutor(thread_count()) as threads:
        try:
            return _bid(problem, settings, threads)
        except (InfeasibleError, SolverError):
            if len(problem.fleets) == len(feeder.devices):
                raise
        # Devices that move one by one may manage what fleets cannot.
        return _bid(first_problem(feeder, settings.prices, alone(feeder)), settings, threads)


def _bid(problem: Problem, settings: Settings, threads: Executor) -> Bid:
    if len(problem.reference) <= SHORT:
        problem = centred(problem, settings.solver, threads)
    try:
        return _searched(problem, settings, threads, [])
    except UnsolvedError as error:
        unsolved = error.periods
    except UnlinkedError:
        unsolved = []
    problem, day = rescue(problem, settings.solver, unsolved)
    return _searched(problem, settings, threads, [day])


def _searched(problem: Problem, settings: Settings, threads: Executor, seeds: list[Found]) -> Bid:
    horizon = Horizon(problem, settings.solver, threads)
    search = Search(horizon.solve, problem.links, problem.feeder, settings)
    return bid_of(problem, search.run(EFFORT, [*seeds, *horizon.references()]))
