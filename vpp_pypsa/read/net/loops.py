"""Loops, and paths between external grids: the switches that open all of them at once."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandapower as pp

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.errors import InputError
from vpp_pypsa.feeder.names import named
from vpp_pypsa.files import PathLike
from vpp_pypsa.read.files.netfile import as_net
from vpp_pypsa.read.net import branches, scope
from vpp_pypsa.read.net.options import Options, read_options
from vpp_pypsa.read.net.radial import Mesh
from vpp_pypsa.read.net.tables import Rows
from vpp_pypsa.read.net.topology import WINDINGS, Area, supplied_area
from vpp_pypsa.read.words import listing

if TYPE_CHECKING:
    from pandapower import pandapowerNet

MOST_NAMED = 200  # branches or switches in a message; a longer list helps no one
# Each opening moves the other flows, so they are computed anew: this often, and less on large nets.
MOST_FLOWS, BUSES_IN_ALL_FLOWS = 12, 20_000
SAME_MVA = 1e-6  # flows that differ by less are equal
# pandapower gives the current of a coupler only if it has an impedance: this many joints'.
COUPLER_JOINTS = 10


def switches_to_open(net: pandapowerNet | PathLike) -> list[int]:
    """The switches whose opening makes a net radial and leaves every bus supplied.

    Each external grid then supplies a feeder of its own. One after the other, the switch that
    carries least in pandapower's power flow is taken. Parallel branches are no loop.

    Parameters
    ----------
    net
        A pandapower net, or the path of its JSON or Excel file. It is not changed.

    Returns
    -------
    list of int
        Indices of `net.switch`, in rising order; none for a net that is radial.

    Raises
    ------
    InputError
        If a loop has no switch. The message names the branches to take out of service.

    Examples
    --------
    >>> from pandapower.networks import create_cigre_network_mv
    >>> net = create_cigre_network_mv()
    >>> net.switch["closed"] = True
    >>> switches = switches_to_open(net)
    >>> len(switches)
    3
    >>> net.switch.loc[switches, "closed"] = False
    >>> switches_to_open(net)
    []
    """
    net = as_net(net)
    scope.check_tables(net)
    grids, buses = Rows.in_service(net, "ext_grid"), Rows.of(net, "bus")
    grids = grids[buses.flag("in_service")[grids.find("bus", buses)]]
    if not len(grids):
        raise InputError(
            "The net has no ext_grid in service at a bus in service, so no bus is supplied. Add "
            "one with pandapower.create_ext_grid."
        )
    area = supplied_area(net, read_options(net), *grids.number("bus").astype(int).tolist())
    remedy = _remedy(net, area, grids)
    if remedy.branches or remedy.grids:
        raise InputError(f"Switches alone cannot make the net radial. {remedy.words(net)}")
    return remedy.switches


def check_radial(net: pandapowerNet, options: Options, area: Area, pcc: Rows) -> None:
    """Refuse loops, and paths to other external grids, with all that must be opened."""
    grids = area.elements(net, "ext_grid")
    if len(grids) == 1 and not len(area.chords):
        return
    grids = grids[np.argsort(grids.index != pcc.index[0], kind="stable")]
    faults = []
    if len(grids) > 1:
        names = listing((named(net, f"ext_grid {index}") for index in grids.index), MOST_NAMED)
        faults.append(
            f"{names} are connected, which makes a loop over the transmission grid. A radial "
            "feeder has one PCC."
        )
    if len(area.chords) == 1:
        path = listing(_around(area, area.chords[0]), MOST_NAMED)
        faults.append(f"The feeder must be radial, but it has a loop through {path}.")
    elif len(area.chords):
        faults.append(f"The feeder must be radial, but it has {len(area.chords)} loops.")
    raise InputError(f"{' '.join(faults)} {_remedy(net, area, grids).words(net)}")


@dataclass(frozen=True)
class _Remedy:
    """All that makes an area radial."""

    switches: list[int]
    branches: list[str]  # such as "line 3", in loops without a switch
    grids: list[str]  # at the same bus as another

    def words(self, net: pandapowerNet) -> str:
        sentences = []
        if self.switches:
            names = listing((named(net, f"switch {index}") for index in self.switches), MOST_NAMED)
            which = self.switches if len(self.switches) <= MOST_NAMED else "switches_to_open(net)"
            sentences.append(f"Open {names}: net.switch.loc[{which}, 'closed'] = False.")
        if self.branches:
            names = listing((named(net, label) for label in self.branches), MOST_NAMED)
            sentences.append(f"Where no switch opens a loop, take {names} out of service.")
        if self.grids:
            sentences.append(f"Take {listing(self.grids, MOST_NAMED)} out of service.")
        if self.switches and not self.branches and not self.grids:
            sentences.append("switches_to_open(net) gives such a list for the whole net.")
        return " ".join(sentences)


def _remedy(net: pandapowerNet, area: Area, grids: Rows) -> _Remedy:
    roots, first = np.unique(grids.find("bus", area.buses), return_index=True)
    mesh = Mesh.of(area, roots)
    flows = np.zeros(mesh.points.shape)
    links = mesh.surplus(flows[:, 0])
    if len(links):
        links, flows = _least_loaded(_for_flows(net, area), area, mesh)
    switched = mesh.switched[links].any(axis=1)
    labels = area.edges[mesh.edge[links[~switched]]].labels
    return _Remedy(
        sorted(set(_switch_of(mesh, links[switched], flows).tolist())),
        sorted(set(labels), key=lambda label: (label.split()[0], int(label.split()[1]))),
        [f"ext_grid {index}" for index in np.delete(grids.index, first).tolist()],
    )


def _least_loaded(net: pandapowerNet, area: Area, mesh: Mesh) -> tuple[Ints, Floats]:
    """The links to open, and the last flows (links, 2) of each before it was opened."""
    flows, opened = np.zeros(mesh.points.shape), np.zeros(len(mesh.points), dtype=bool)
    rounds = int(np.clip(BUSES_IN_ALL_FLOWS // len(net.bus), 1, MOST_FLOWS))
    for left in range(rounds, 0, -1):
        found = _flows(net, area, mesh)
        if found is not None:
            flows[~opened] = found[~opened]
        links = mesh.surplus(np.where(opened, -1, flows.min(axis=1)))
        new = links[~opened[links]]
        if found is None or len(new) <= 1:
            break
        new = new[: -(-len(new) // left)]
        opened[new] = True
        switched = mesh.switched[new].any(axis=1)
        net.switch.loc[_switch_of(mesh, new[switched], flows), "closed"] = False
        edges = area.edges[mesh.edge[new[~switched]]]
        for table, index in zip(edges.table, edges.element, strict=True):
            if table != "trafo3w":  # its other windings stay in use
                net[table].at[index, "in_service"] = False
    return links, flows


def _switch_of(mesh: Mesh, links: Ints, flows: Floats) -> Ints:
    """Each link's switch; of two, the one that carries less."""
    end = np.where(mesh.switched[links], flows[links], np.inf).argmin(axis=1)
    return mesh.switch[links, end]


def _for_flows(net: pandapowerNet, area: Area) -> pandapowerNet:
    """A copy in which pandapower tells the flow of every link."""
    own = scope.private_copy(net)
    branches.fuse_ideal_lines(own, [])
    kv = area.buses[area.couplers.find("bus", area.buses)].positive("vn_kv")
    if len(kv):
        own.switch.loc[area.couplers.index, "z_ohm"] = COUPLER_JOINTS * branches.joint_ohm(own, kv)
    return own


def _flows(net: pandapowerNet, area: Area, mesh: Mesh) -> Floats | None:
    """The apparent power (links, 2) in units of SAME_MVA, or None if there is no power flow."""
    for run in (pp.runpp, pp.rundcpp):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                run(net, numba=False)
        except Exception:  # any switch will do then, and `read_feeder` names what is wrong
            continue
        flows = np.zeros(mesh.points.shape)
        edges, is_edge = area.edges[mesh.edge[mesh.edge >= 0]], mesh.edge >= 0
        table = np.append(edges.table, ["switch"] * np.count_nonzero(~is_edge))
        winding = np.append(edges.winding, np.zeros(np.count_nonzero(~is_edge), dtype=int))
        index = np.append(edges.element, mesh.switch[~is_edge, 0])
        for name, side in set(zip(table.tolist(), winding.tolist(), strict=True)):
            own = (table == name) & (winding == side)
            results = net[f"res_{name}"].reindex(index[own])
            ends = {"trafo": ("hv", "lv"), "trafo3w": (WINDINGS[side],) * 2}.get(
                name, ("from", "to")
            )
            for place, end in enumerate(ends):
                powers = results.reindex(columns=[f"p_{end}_mw", f"q_{end}_mvar"])
                flows[own, place] = np.hypot(*np.nan_to_num(powers.to_numpy(dtype=float)).T)
        return np.round(flows / SAME_MVA)
    return None


def _around(area: Area, chord: int) -> list[str]:
    """The branches of the loop that a chord closes, in their order around it."""
    up, down = (_to_root(area, int(node)) for node in area.nodes[chord])
    shared = len(set(up) & set(down))
    nodes = up[: len(up) - shared + 1][::-1] + down[: len(down) - shared + 1]
    step = {frozenset(nodes[k : k + 2]): k for k in range(len(nodes) - 1)}
    steps = np.array([step.get(frozenset(ends), -1) for ends in area.nodes.tolist()], dtype=int)
    edges = np.argsort(steps, kind="stable")[np.count_nonzero(steps < 0) :]
    return list(dict.fromkeys(area.edges[edges].labels))


def _to_root(area: Area, node: int) -> list[int]:
    path = [node]
    while path[-1]:
        path.append(int(area.parent[path[-1]]))
    return path
