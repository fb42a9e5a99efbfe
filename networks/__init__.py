"""Ready-to-run cases, each built from an installed package's data.

Each module's `case()` returns a `Case`:

    net, profiles, options = networks.oberrhein.case()
    feeder = vpp_pypsa.read_feeder(net, profiles, **options)
"""

from typing import Any, NamedTuple

import pandas as pd
from pandapower import pandapowerNet

import vpp_pypsa as vpp


class Case(NamedTuple):
    """A net, its forecast and the other arguments of `read_feeder`."""

    net: pandapowerNet
    profiles: pd.DataFrame
    options: dict[str, Any]

    def feeder(self, **changes: Any) -> "vpp.Feeder":
        """Read the case, with `changes` in place of its own options."""
        return vpp.read_feeder(self.net, self.profiles, **(self.options | changes))
