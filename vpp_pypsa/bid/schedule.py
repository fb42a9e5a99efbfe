"""An award: the exchange at the PCC, and the mix of vertices that delivers it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from vpp_pypsa.arrays import Floats
from vpp_pypsa.bid import jsonfile
from vpp_pypsa.bid.packing import weights_to_json
from vpp_pypsa.bid.series import describe
from vpp_pypsa.bid.view import html_view
from vpp_pypsa.files import PathLike

SCHEDULE_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class Schedule:
    """What a feeder is to exchange. It comes from `get_schedule` or from a bid's own methods."""

    p_mw: pd.Series  # by snapshot; import is positive
    q_mvar: pd.Series
    cost: float  # of the devices, over the whole horizon
    bid_id: str
    # On each vertex, then on each menu's plans. `bid.weights` and `bid.plan_weights` check them.
    weights: Floats

    @property
    def snapshots(self) -> pd.Index:
        """The bid's snapshots."""
        return self.p_mw.index

    def to_frame(self) -> pd.DataFrame:
        """The columns `p_mw` and `q_mvar` by snapshot.

        Examples
        --------
        >>> import vpp_pypsa as vpp
        >>> from vpp_pypsa.demo.case33bw import day_case
        >>> bid = vpp.compute_bid(vpp.read_feeder(*day_case(periods=2)))
        >>> bid.respond(60).to_frame().shape
        (2, 2)
        """
        columns = {"p_mw": self.p_mw.to_numpy(), "q_mvar": self.q_mvar.to_numpy()}
        return pd.DataFrame(columns, index=self.snapshots)

    def save(self, path: PathLike) -> None:
        """Write a JSON file that `load_schedule` reads back exactly.

        Parameters
        ----------
        path
            The file to write. It is replaced whole or not at all.

        Examples
        --------
        >>> import vpp_pypsa as vpp
        >>> from vpp_pypsa.demo.case33bw import day_case
        >>> bid = vpp.compute_bid(vpp.read_feeder(*day_case(periods=2)))
        >>> award = bid.respond(60)
        >>> from tempfile import TemporaryDirectory
        >>> with TemporaryDirectory() as folder:
        ...     award.save(f"{folder}/award.json")
        ...     vpp.load_schedule(f"{folder}/award.json") == award
        True
        """
        members = {
            "bid_id": self.bid_id,
            "cost": self.cost,
            "snapshots": jsonfile.snapshots_to_json(self.snapshots),
            "p_mw": jsonfile.listed(self.p_mw.to_numpy()),
            "q_mvar": jsonfile.listed(self.q_mvar.to_numpy()),
            "weights": weights_to_json(self.weights),
        }
        jsonfile.write(path, jsonfile.dumps("schedule", SCHEDULE_VERSION, members))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Schedule)
            and (self.bid_id, self.cost) == (other.bid_id, other.cost)
            and np.array_equal(self.weights, other.weights)
            and np.array_equal(self.p_mw, other.p_mw)
            and np.array_equal(self.q_mvar, other.q_mvar)
        )

    def __hash__(self) -> int:
        return hash((self.bid_id, self.cost))

    def __repr__(self) -> str:
        return (
            f"Schedule({describe(self.snapshots)}, import {self.p_mw.min():.4g} to "
            f"{self.p_mw.max():.4g} MW, cost {self.cost:.6g})"
        )

    def _repr_html_(self) -> str:
        return html_view(repr(self), self.to_frame())
