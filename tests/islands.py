"""Many copies of a net as islands of one, so that one `runpp` solves many power flows.

On a small net nearly all of pandapower's time goes to its tables, whatever their length.
"""

import copy

import numpy as np
import pandas as pd
from pandapower.control import ConstControl, ContinuousTapControl, DiscreteTapControl

SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}


def islands(net, count):
    """The net `count` times. Each table holds the copies one after the other, indexed from 0."""
    many = copy.deepcopy(net)

    def moved(table, indices):
        """Where each copy has these elements (copies, elements)."""
        return net[table].index.get_indexer(indices) + len(net[table]) * np.arange(count)[:, None]

    for table, frame in net.items():
        if not isinstance(frame, pd.DataFrame) or table.startswith(("_", "res_")) or frame.empty:
            continue
        buses = [column for column in frame if column == "bus" or column.endswith("_bus")]
        if buses or table == "bus":
            many[table] = frame.iloc[np.tile(np.arange(len(frame)), count)].reset_index(drop=True)
            for column in buses:
                many[table][column] = moved("bus", frame[column]).ravel()
    for kind, table in SWITCHED.items():
        elements = net.switch.element[net.switch.et == kind]
        many.switch.loc[many.switch.et == kind, "element"] = (
            moved(table, elements).ravel().astype(elements.dtype)
        )
    many.controller = many.controller.iloc[:0].copy()
    for one in net.controller.object[net.controller.in_service]:
        if isinstance(one, ConstControl):  # it acts only in a time series
            continue
        indices = moved(one.element, np.atleast_1d(one.element_index)).ravel().tolist()
        same = {"side": one.side, "element": one.element, "tol": one.tol}
        if isinstance(one, DiscreteTapControl):
            DiscreteTapControl(many, indices, one.vm_lower_pu, one.vm_upper_pu, **same)
        else:
            ContinuousTapControl(many, indices, one.vm_set_pu, **same)
    return many
