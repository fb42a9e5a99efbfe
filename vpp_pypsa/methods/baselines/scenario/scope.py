"""The devices that the published method has no equations for."""

import numpy as np

from vpp_pypsa.arrays import Bools, Floats
from vpp_pypsa.errors import InputError
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.feeder.names import named
from vpp_pypsa.feeder.rest import is_shiftable
from vpp_pypsa.read.words import listing

ROUNDING = 1e-9  # of a rating: by how much limits that were cut to it may pass it


def check_devices(feeder: Feeder) -> None:
    """Refuse, by name, each store that is more than a battery, and each rating that can bind."""
    devices = feeder.devices
    shifts = is_shiftable(devices)
    overload = devices.overload((devices.p_min, devices.p_max), (devices.q_min, devices.q_max))
    efficiency = devices.efficiency_store
    kinds = {
        "shift_hours": shifts,
        "min_e_mwh or max_e_mwh by period": (
            ~shifts & (_varies(devices.energy_min) | _varies(devices.energy_max))
        ),
        "outflow_mw": devices.outflow.any(axis=0),
        "standing_loss": devices.retention != 1,
        "efficiency_store by period or above 1": _varies(efficiency) | (efficiency[0] > 1),
        "max_s_mva": (overload > ROUNDING * devices.s_max).any(axis=0),
    }
    found = [
        f"{kind} of {listing(named(feeder.net, devices.labels[k]) for k in np.flatnonzero(has))}"
        for kind, has in kinds.items()
        if has.any()
    ]
    if found:
        raise InputError(
            f"The scenario method does not model {'; '.join(found)}. Use method='robust' or "
            "method='dc'."
        )


def _varies(values: Floats) -> Bools:
    return np.asarray((values != values[0]).any(axis=0))
