"""What an engineer does today, and the unit of time: one period's region from 16 OPFs."""

import copy

import numpy as np
import pandapower as pp

DIRECTIONS = 16


def opf_outline(net):
    """The P and Q at the PCC (directions, 2) that `runopp` reaches in each direction."""
    net, points = copy.deepcopy(net), []
    for angle in np.arange(DIRECTIONS) * 2 * np.pi / DIRECTIONS:
        net.poly_cost = net.poly_cost.iloc[:0]
        pp.create_poly_cost(net, 0, "ext_grid", np.cos(angle), cq1_eur_per_mvar=np.sin(angle))
        pp.runopp(net, numba=False)
        points.append(net.res_ext_grid.loc[0, ["p_mw", "q_mvar"]].to_numpy())
    return np.array(points)
