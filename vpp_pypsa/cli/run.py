"""`vpp-pypsa run`: from a study file to its report."""

from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import pandas as pd
import pypsa

from vpp_pypsa.cli.cluster import executor_at
from vpp_pypsa.cli.console import print_notes, wants_progress
from vpp_pypsa.cli.feeders import feeder_of, files_of, read_prices
from vpp_pypsa.cli.network import load_network, solve_options
from vpp_pypsa.cli.outputs import check_file, check_folder
from vpp_pypsa.cli.periods import cut_network
from vpp_pypsa.cli.saved import SavedBids
from vpp_pypsa.cli.studyfile import BUILT_IN, Study, read_study
from vpp_pypsa.demo.named import FEEDERS, NETWORKS
from vpp_pypsa.errors import InputError, VppError
from vpp_pypsa.report.answer import answer, method_table, site_table
from vpp_pypsa.report.folder import FILES, write_results
from vpp_pypsa.studies.compare import compare
from vpp_pypsa.studies.dispatch import Rest
from vpp_pypsa.studies.many import BidsError
from vpp_pypsa.studies.site import Site, check_sites
from vpp_pypsa.studies.view import counted

Case = TypeVar("Case")
FLAGS = ("horizon", "transmission", "imbalance_penalty")  # options that replace a study's key


class Inputs(NamedTuple):
    """What a study's files hold."""

    n: pypsa.Network
    sites: list[Site]
    prices: pd.DataFrame | None
    optimize: dict[str, Any]  # keywords for `n.optimize`
    saved: SavedBids


def execute(arguments: Namespace) -> None:
    """Run the study, and write its report."""
    given = {key: value for key, value in vars(arguments).items() if value is not None}
    study = replace(read_study(arguments.study), **{k: given[k] for k in FLAGS if k in given})
    run(study, arguments.output, arguments.verbose, arguments.fresh, arguments.scheduler)


def load(study: Study, folder: Path, verbose: bool = False) -> Inputs:
    """Read and check all that a study names, before any long work."""
    check_folder(folder)
    named = [study.network, study.prices, *(p for keys in study.sites for p in files_of(keys))]
    for name in FILES:
        check_file(folder / name, [path for path in named if isinstance(path, Path)])
    optimize = solve_options(study.dispatch_solver, verbose=verbose)
    n = load_network(study.network) if isinstance(study.network, Path) else None
    described = [_spanning(keys, n) for keys in study.sites]
    sites = [_site(keys) for keys in described]
    first = sites[0].feeder
    if n is None:
        n = _built_in(str(study.network), NETWORKS)(first.snapshots)
    elif study.snapshots:
        print_notes(cut_network(n, first.snapshots, first.hours))
    check_sites(n, sites)
    prices = read_prices(study.prices, described[0], first)
    settings = {m: _settings(study, m, prices, n, sites, optimize) for m in study.methods}
    saved = SavedBids(folder / "bids", {site.name: site.feeder for site in sites}, settings)
    return Inputs(n, sites, prices, optimize, saved)


def run(
    study: Study, folder: Path, verbose: bool, fresh: bool = False, scheduler: str | None = None
) -> None:
    """Compare the study's methods, taking from `folder` each bid whose inputs have not changed."""
    n, sites, prices, optimize, saved = load(study, folder, verbose)
    # A window's bid depends on all that went before it, so none is worth keeping.
    rolls = study.horizon is not None and study.horizon < len(sites[0].feeder.snapshots)
    bids = {} if fresh or rolls else {method: saved.load(method) for method in study.methods}
    if reused := sum(map(len, bids.values())):
        print(f"Reusing {counted(reused, 'saved bid')} of {len(sites) * len(study.methods)}.")
    with executor_at(scheduler) as executor, _explaining_failed_bids(folder, rolls):
        result = compare(
            n,
            sites,
            methods=study.methods,
            realisations=study.realisations,
            seed=study.seed,
            samples=study.samples,
            horizon=study.horizon,
            transmission=study.transmission,
            imbalance_penalty=study.imbalance_penalty,
            executor=executor,
            prices=prices,
            solver=study.solver,
            optimize=optimize,
            progress=wants_progress(),
            options={method: study.options(method) for method in study.methods},
            bids=bids,
            on_bid=None if rolls else saved.save,
        )
        money = study.currency
        write_results(
            result, study.title, folder, currency=money, solver=study.solver, executor=executor
        )
    found = answer(result, money)
    print(site_table(result, money), method_table(result, money), sep="\n\n", end="\n\n")
    print(found.saving_detail, found.delivery_detail, sep="\n")
    print_notes(result.notes)
    print(f"\nOpen {folder / 'report.html'}")


@contextmanager
def _explaining_failed_bids(folder: Path, rolls: bool) -> Iterator[None]:
    """Give every site's reason, since a terminal has no error object to look into."""
    try:
        yield
    except BidsError as error:
        kind = InputError if isinstance(error, InputError) else VppError
        window = str(error).partition(": ")[0] if rolls else ""
        lines = [f"{window}{': ' * rolls}{counted(len(error.failed), 'site')} got no bid."]
        for name, cause in error.failed.items():
            lines.append(f"Site {name!r}: {cause if isinstance(cause, VppError) else repr(cause)}")
        if error.bids and not rolls:
            lines.append(f"The finished bids are kept in {folder / 'bids'} for the next run.")
        raise kind("\n".join(lines)) from error


def _spanning(keys: dict[str, Any], n: pypsa.Network | None) -> dict[str, Any]:
    """Downloaded series have any spans and steps, so they are cut to the network's by default."""
    if keys.get("series") and n is not None and isinstance(n.snapshots, pd.DatetimeIndex):
        return {"snapshots": n.snapshots} | keys
    return keys


def _site(keys: dict[str, Any]) -> Site:
    try:
        if not isinstance(keys["feeder"], Path):
            net, profiles = _built_in(keys["feeder"], FEEDERS)()
            keys = {"profiles": profiles, **keys, "feeder": net}
        feeder = feeder_of(keys)
    except InputError as error:
        raise InputError(f"Site {keys['name']!r}: {error}") from error
    return Site(keys["name"], keys["bus"], feeder, copies=keys.get("copies", 1))


def _built_in(name: str, cases: Mapping[str, Case]) -> Case:
    if name.removeprefix(BUILT_IN) not in cases:
        choices = ", ".join(BUILT_IN + case for case in cases)
        raise InputError(f"There is no built-in case {name!r}. Give a path, or one of: {choices}.")
    return cases[name.removeprefix(BUILT_IN)]


def _settings(
    study: Study,
    method: str,
    prices: Any,
    n: pypsa.Network,
    sites: list[Site],
    optimize: Mapping[str, Any],
) -> list[Any]:
    """All but the feeder that a method's bids depend on."""
    forecast = None if prices is None else prices.to_csv()
    if method == "scenario" and prices is None:
        # `compare` then gives that method the network's own prices.
        nodal = Rest(n, sites, optimize).prices
        forecast = None if nodal is None else [[site.name for site in sites], nodal.tolist()]
    return [study.solver, study.options(method), forecast]
