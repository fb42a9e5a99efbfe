"""A network cut into windows, each of which starts where the one before was planned to end."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import pypsa

from vpp_pypsa.errors import InputError
from vpp_pypsa.market import record
from vpp_pypsa.studies.system.solving import copy_of

Carried: TypeAlias = dict[tuple[str, str], pd.Series]  # by kind of component and attribute

STORES = {  # the attributes for the level, its start, whether it is cyclic, and its set-point
    "Store": ("e", "e_initial", "e_cyclic", "e_set"),
    "StorageUnit": (
        "state_of_charge",
        "state_of_charge_initial",
        "cyclic_state_of_charge",
        "state_of_charge_set",
    ),
}
RAMPED = {"Generator": "p", "Link": "p0", "Process": "p"}  # with the result that ramps count from
ENERGY_CAPS = ("primary_energy", "operational_limit")  # global constraints on sums over time


def check_rolling(n: pypsa.Network) -> list[str]:
    """Refuse what has no meaning in windows, and say what is assumed."""
    for name in record.names(n):
        raise InputError(
            f"The network holds the VPP {name!r}, whose bid covers all snapshots at once. Use "
            "remove_vpp and give its feeder as a Site, or leave horizon out."
        )
    for kind in sorted(n.branch_components | n.controllable_one_port_components):
        table = n.c[kind].static
        for name in table.index[table.filter(regex="_nom_extendable$").any(axis=1)]:
            raise InputError(
                f"The {kind} {name!r} is extendable, so each window of horizon= would build it "
                "anew. Solve the network, and call n.optimize.fix_optimal_capacities() first."
            )
        for name in table.index[(table.filter(regex=r"^delay\d*$") > 0).any(axis=1)]:
            raise InputError(
                f"The {kind} {name!r} has a delay, and what is under way cannot be carried from "
                "one window to the next. Set its delay to 0, or leave horizon out."
            )
    notes = []
    if any(n.c[kind].static[cyclic].any() for kind, (_, _, cyclic, _) in STORES.items()):
        notes.append("The network's cyclic stores end every window at the level of the first.")
    sums = n.c.generators.static[["e_sum_min", "e_sum_max"]].to_numpy(float)
    if np.isfinite(sums).any() or n.c.global_constraints.static["type"].isin(ENERGY_CAPS).any():
        notes.append(
            "The network's limits on energy and emissions are shared among the windows, in "
            "proportion to their weightings."
        )
    return notes


def window_of(n: pypsa.Network, snapshots: slice, carried: Carried) -> pypsa.Network:
    """A copy with only these snapshots, which goes on from `carried`."""
    part, weights = copy_of(n), n.snapshot_weightings["generators"]
    if len(weights.iloc[snapshots]) == len(weights):
        return part
    part.set_snapshots(n.snapshots[snapshots])
    share = weights.iloc[snapshots].sum() / (weights.sum() or 1.0)
    sums = part.c.generators.static[["e_sum_min", "e_sum_max"]]
    part.c.generators.static[sums.columns] = sums.where(np.isinf(sums), sums * share)
    caps = part.c.global_constraints.static
    caps.loc[caps["type"].isin(ENERGY_CAPS), "constant"] *= share
    for (kind, attribute), values in carried.items():
        part.c[kind].static.loc[values.index, attribute] = values
    for kind, (_, start, cyclic, _) in STORES.items():
        if (kind, start) in carried:
            _go_on(part, kind, n.c[kind].static[cyclic])
    return part


def carried_from(solved: pypsa.Network, n: pypsa.Network) -> Carried:
    """The levels, outputs and commitments of the components of `n`, at the end of a dispatch."""
    carried = {}
    for kind, (level, start, _, _) in STORES.items():
        levels = solved.c[kind].dynamic[level].iloc[-1]
        carried[kind, start] = levels.reindex(n.c[kind].static.index).dropna()
    for kind, power in RAMPED.items():
        table, series = solved.c[kind].static, solved.c[kind].dynamic
        table = table[table["active"] & table.index.isin(n.c[kind].static.index)]
        carried[kind, "p_init"] = series[power].iloc[-1].reindex(table.index, fill_value=0.0)
        # PyPSA takes a unit that was not up to have given nothing, even one with no commitment.
        on = series["status"].reindex(columns=table.index).fillna(1).round() > 0
        on.loc[:, ~table["committable"]] = True
        for attribute, state in (("up_time_before", on), ("down_time_before", ~on)):
            since = state[::-1].cummin().sum()
            carried[kind, attribute] = since + table[attribute] * (since == len(state))
    return {key: values for key, values in carried.items() if len(values)}


def join_results(n: pypsa.Network, parts: Sequence[pypsa.Network]) -> None:
    """Put the windows' results into `n`, which has all their snapshots."""
    n._objective = sum(part.objective for part in parts)  # PyPSA has no setter for it
    for kind in n.all_components:
        table, series, status = n.c[kind].static, n.c[kind].dynamic, n.c[kind].defaults["status"]
        for capacity in table.filter(regex="_nom_opt$"):
            table[capacity] = table[capacity.removesuffix("_opt")]
        for attribute in status.index[status == "Output"].intersection(list(series)):
            frames = [part.c[kind].dynamic[attribute] for part in parts]
            if any(len(frame.columns) for frame in frames):
                joined = pd.concat(frames).set_axis(n.snapshots)
                series[attribute] = joined.loc[:, joined.columns.isin(table.index)]


def _go_on(part: pypsa.Network, kind: str, is_cyclic: pd.Series) -> None:
    """Let the stores start from their carried levels, and the cyclic ones return to them."""
    _, start, cyclic, target = STORES[kind]
    table = part.c[kind].static
    if is_cyclic.any():
        targets = part.get_switchable_as_dense(kind, target).copy()
        targets.iloc[-1] = targets.iloc[-1].fillna(table[start].where(is_cyclic))
        part.c[kind].dynamic[target] = targets
        table[cyclic] = False
    # PyPSA takes no standing loss from an initial level.
    loss = part.get_switchable_as_dense(kind, "standing_loss").iloc[0]
    table[start] *= (1 - loss) ** part.snapshot_weightings["stores"].iloc[0]
