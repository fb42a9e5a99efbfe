"""The power flow options that a net carries in `user_pf_options`."""

from __future__ import annotations

from dataclasses import dataclass, fields
from numbers import Real
from typing import TYPE_CHECKING, Any

from vpp_pypsa.errors import InputError
from vpp_pypsa.read.net.tables import LARGEST
from vpp_pypsa.read.words import shown

if TYPE_CHECKING:
    from pandapower import pandapowerNet

# These would keep a power flow on the feeder's own copy of the net from giving full results.
SHORTCUTS = frozenset({"recycle", "only_v_results", "check_connectivity"})
# These change how pandapower finds the solution, or act only through something that is refused.
_HARMLESS = SHORTCUTS | {
    *("algorithm", "max_iteration", "tolerance_mva", "numba", "lightsim2grid", "v_debug"),
    *("init", "init_vm_pu", "init_va_degree", "init_results", "use_umfpack", "permc_spec"),
    *("run_control", "copy_constraints_to_ppc", "delta", "delta_q"),
    *("tdpf_delay_s", "tdpf_update_r_theta"),
}
_CHOICES: dict[str, tuple[Any, ...]] = {
    "trafo_model": ("t", "pi"),
    "trafo3w_losses": ("hv", "mv", "lv", "star"),
    "trafo_loading": ("current",),
    "mode": ("pf",),
    "ac": (True,),
    "tdpf": (False, None),
    "distributed_slack": (False, None),
}


@dataclass(frozen=True)
class Options:
    """The options that are modelled, with the names and defaults of `runpp`."""

    trafo_model: str = "t"
    trafo3w_losses: str = "hv"
    switch_rx_ratio: float = 2.0
    calculate_voltage_angles: bool = True
    neglect_open_switch_branches: bool = False
    consider_line_temperature: bool = False
    voltage_depend_loads: bool = True
    enforce_p_lims: bool = False
    enforce_q_lims: bool = False


def read_options(net: pandapowerNet) -> Options:
    """The net's options. One that is not known might change the power flow, so it is refused."""
    modelled = {field.name for field in fields(Options)}
    given = dict(net.get("user_pf_options") or {})
    if "trafo3w_losses" in given:
        given["trafo3w_losses"] = str(given["trafo3w_losses"]).lower()
    for name, value in given.items():
        if name in _CHOICES and value not in _CHOICES[name]:
            mend = "Set it to " + " or ".join(repr(c) for c in _CHOICES[name] if c is not None)
        elif name == "switch_rx_ratio" and not (
            isinstance(value, Real) and 0 <= float(value) < LARGEST
        ):
            mend = "Set it to a number of at least 0"
        elif name not in modelled | _HARMLESS | _CHOICES.keys():
            mend = "Remove it"
        else:
            continue
        raise InputError(
            f"net.user_pf_options sets {name} to {shown(value)}, which is not modelled. {mend}."
        )
    return Options(**{name: value for name, value in given.items() if name in modelled})
