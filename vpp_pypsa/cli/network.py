"""Reading a PyPSA network from a file, and solving it without noise."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pypsa

from vpp_pypsa.errors import InputError, VppError
from vpp_pypsa.market.network import attach
from vpp_pypsa.studies.system.solving import check_solver

FORMS = "Save it with n.export_to_netcdf('grid.nc'), export_to_csv_folder or export_to_excel."


@contextmanager
def offline() -> Iterator[None]:
    """Keep PyPSA from looking for a newer version of itself whenever it reads a file."""
    with pypsa.option_context("general.allow_network_requests", False):
        yield


def load_network(path: Path) -> pypsa.Network:
    """The network in a local file or folder, with any VPPs that it holds switched on."""
    if not os.path.exists(path):  # noqa: PTH110 - Path.exists raises on a name that is too long
        raise InputError(f"The network {path} does not exist. Check the path.")
    n = pypsa.Network()
    kind = path.suffix.lower()
    try:
        with offline():
            if path.is_dir():
                n.import_from_csv_folder(path, encoding="utf-8-sig")
            elif kind in (".nc", ".nc4"):
                n.import_from_netcdf(path)
            elif kind in (".xlsx", ".xlsm"):
                n.import_from_excel(path, engine="openpyxl")
            elif kind in (".h5", ".hdf5"):
                raise InputError(
                    f"{path} is HDF5, which pandas may unpickle and so run code from. If you "
                    f"trust it, open it in PyPSA. {FORMS}"
                )
            else:
                raise InputError(f"{path} is no .nc file, .xlsx file or CSV folder. {FORMS}")
    except VppError:
        raise
    except Exception as error:  # each reader under PyPSA has errors of its own
        raise InputError(f"{path} is cut off, or is no PyPSA network ({error}). {FORMS}") from error
    if n.c.buses.static.empty:
        raise InputError(f"{path} holds no PyPSA buses, so it is no network. {FORMS}")
    attach(n)
    return n


def solve_options(solver: str, *, verbose: bool) -> dict[str, Any]:
    """The keywords with which a study solves its network."""
    check_solver(solver.lower())
    return {"solver_name": solver.lower(), "log_to_console": verbose, "progress": verbose}
