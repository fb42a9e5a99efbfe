"""Loading a pandapower net from a file."""

import pandapower as pp

from vpp_pypsa.files import PathLike


def load_net(path: PathLike) -> pp.pandapowerNet:
    """Load a net from pandapower's JSON."""
    return pp.from_json(str(path))
