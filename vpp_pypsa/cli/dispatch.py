"""`vpp-pypsa dispatch`: the market's side. It imports neither pandapower nor cvxpy."""

import math
from argparse import Namespace
from pathlib import Path

import pandas as pd
import pypsa

from vpp_pypsa.bid.storage import load_bid
from vpp_pypsa.cli.network import load_network, solve_options
from vpp_pypsa.cli.outputs import check_file, check_folder
from vpp_pypsa.errors import InfeasibleError, InputError, SolverError
from vpp_pypsa.files import replacing
from vpp_pypsa.market import components
from vpp_pypsa.market.accessor import placed
from vpp_pypsa.market.network import add_vpp, get_schedule, nodal_prices
from vpp_pypsa.report.tables import Table, figure, file_stems, schedule_rows, write_csv
from vpp_pypsa.studies.system.solving import run


def execute(arguments: Namespace) -> None:
    """Solve the network with the bids in it, and write the awards."""
    folder, solved = arguments.output, arguments.output / "network.nc"
    check_folder(folder)
    check_file(solved, [arguments.network])
    options = solve_options(arguments.solver, verbose=arguments.verbose)
    n = load_network(arguments.network)
    copies, names = _copies(arguments.copies or []), []
    for text in arguments.vpp:
        bus, path = _split(text, n.c.buses.static.index)
        bid, name = load_bid(path), _free_name(path.stem, n)
        names.append(name)
        try:
            add_vpp(n, name, bus, bid, cost=arguments.cost, copies=copies.get(name, copies[""]))
        except InputError as error:
            raise InputError(f"--vpp {text}: {error}") from error
    for name in sorted(copies.keys() - {"", *names}):
        raise InputError(f"--copies names {name!r}, but the VPPs are: {', '.join(names)}.")
    try:
        condition = run(n, options)
    except InputError as error:
        raise InputError(f"{arguments.network}: {error}") from error
    if condition is not None:
        raise (InfeasibleError if "infeasible" in condition else SolverError)(
            f"The dispatch ended as '{condition}'. Check that {arguments.network} can serve its "
            "own loads and the feeders' import; --verbose shows the solver's log."
        )

    active = [name for name in placed(n) if components.is_active(n, name)]
    schedules = {name: get_schedule(n, name) for name in active}
    prices = {name: nodal_prices(n, name) for name in schedules}
    for name, stem in file_stems(schedules).items():
        schedules[name].save(folder / f"{stem}.schedule.json")
    write_csv(schedule_rows(schedules, prices).reset_index(), folder / "schedules.csv")
    with replacing(solved) as scratch:
        n.export_to_netcdf(scratch)
    buses = n.c.links.static["bus0"]
    rows = [
        [name, buses[name], *map(figure, (one.p_mw.min(), one.p_mw.max(), one.cost))]
        for name, one in schedules.items()
    ]
    print(Table(["VPP", "Bus", "Lowest import MW", "Highest import MW", "Devices' cost"], rows))
    print(f"\nThe system costs {figure(n.objective)}. Schedules and network.nc are in {folder}.")


def _copies(texts: list[str]) -> dict[str, float]:
    """The number of feeders by VPP, and under "" that for all others."""
    copies = {}
    for text in texts:
        name, _, number = (part.strip() for part in text.rpartition("="))
        try:
            count = float(number)
        except ValueError:
            count = math.nan
        if not 0 < count < math.inf:
            raise InputError(f"--copies is {text!r}. Give a number above 0, as in 20 or north=20.")
        if name in copies:
            raise InputError(f"--copies has two numbers for {name or 'all VPPs'}. Keep one.")
        copies[name] = count
    return {"": 1.0} | copies


def _split(text: str, buses: pd.Index) -> tuple[str, Path]:
    """The bus and the file. Either may hold an equals sign itself."""
    splits = [(text[:at], text[at + 1 :].strip()) for at, sign in enumerate(text) if sign == "="]
    splits = [(bus if bus in buses else bus.strip(), file) for bus, file in splits if bus and file]
    if not splits:
        raise InputError(f"--vpp is {text!r}. Write BUS=FILE, such as --vpp 'Bus 5=north.json'.")
    bus, file = next((split for split in splits if split[0] in buses), splits[0])
    return bus, Path(file).expanduser()


def _free_name(stem: str, n: pypsa.Network) -> str:
    """Two owners may both send a bid.json, and one bid may serve at several buses."""
    name, count = stem, 1
    while components.present(n, name):
        count += 1
        name = f"{stem}-{count}"
    return name
