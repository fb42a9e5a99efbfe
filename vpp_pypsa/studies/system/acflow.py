"""PyPSA's AC power flow on a re-balanced day, for the voltage at each site."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pypsa
from scipy.sparse.linalg import MatrixRankWarning

from vpp_pypsa.arrays import Complexes, Floats
from vpp_pypsa.errors import InputError
from vpp_pypsa.market.network import remove_vpp
from vpp_pypsa.studies.system.solving import copy_of

# pu: Newton's method can settle outside this range, on a solution that no grid runs at.
OPERABLE = (0.5, 1.5)


class AcFlow:
    """A dispatched network with each site, given as `{name: bus}`, as a load."""

    def __init__(self, solved: pypsa.Network, sites: Mapping[str, str]) -> None:
        self._n = n = copy_of(solved)
        self._loads, self._buses = [f"{name} (site)" for name in sites], list(sites.values())
        for name in sites:
            remove_vpp(n, name)
        n.add("Load", self._loads, bus=self._buses)
        n.determine_network_topology()
        areas = n.c.buses.static["sub_network"]
        # Other areas do not move the sites' voltages, and may have carriers with no power flow.
        for kind in n.passive_branch_components:
            table = n.c[kind].static
            n.remove(kind, table.index[~table["bus0"].map(areas).isin(areas[self._buses])])

    def voltages(self, set_points: Mapping[str, pd.DataFrame], imports: Complexes) -> Floats:
        """The voltages in pu (snapshots, sites) at these imports; NaN where the flow fails."""
        n = self._n
        for kind, p_set in set_points.items():
            names = n.c[kind].static.index
            n.c[kind].dynamic["p_set"] = p_set.reindex(columns=names, fill_value=0.0)
        for attribute, values in (("p_set", imports.real), ("q_set", imports.imag)):
            n.c.loads.dynamic[attribute][self._loads] = values
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore", MatrixRankWarning)
                converged = n.pf()["converged"]
        except NotImplementedError as error:
            raise InputError(
                f"transmission='ac' needs PyPSA's power flow at the sites' buses: {error}. Put "
                "them at buses with the carrier 'AC', or leave transmission out."
            ) from error
        vm_pu = n.c.buses.dynamic["v_mag_pu"][self._buses].to_numpy(float)
        solved = converged[n.c.buses.static.loc[self._buses, "sub_network"]].to_numpy(bool)
        return np.where(solved & (vm_pu > OPERABLE[0]) & (vm_pu < OPERABLE[1]), vm_pu, np.nan)
