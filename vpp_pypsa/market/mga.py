"""Near-optimal solutions in many directions. PyPSA's own workers would find the VPPs pinned."""

import logging
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

logger = logging.getLogger(__name__)


def in_directions(
    n: pypsa.Network, directions: list[dict[str, float]], processes: int, options: dict[str, Any]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The directions that were solved and their coordinates. The network stays as it is."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "network.nc"
        n.export_to_netcdf(path)
        solve = partial(_in_direction, path, type(n.optimize), options)
        if (processes := min(processes, len(directions))) <= 1:
            results = list(map(solve, directions))
        else:
            with ProcessPoolExecutor(processes, get_context("spawn")) as pool:
                results = list(pool.map(solve, directions))
    solved = [at for at, coordinates in enumerate(results) if coordinates is not None]
    if len(solved) < len(results):
        logger.warning("%s of %s directions failed", len(results) - len(solved), len(results))
    return (
        pd.DataFrame([directions[at] for at in solved]),
        pd.DataFrame([results[at] for at in solved]),
    )


def _in_direction(
    path: Path, accessor: type, options: dict[str, Any], direction: dict[str, float]
) -> pd.Series | None:
    n = pypsa.Network(path)
    n.optimize = accessor(n)
    return n.optimize.optimize_mga_in_direction(direction, **options)[2]
