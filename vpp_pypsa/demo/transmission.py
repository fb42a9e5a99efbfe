"""The IEEE 24-bus reliability test system, from pandapower, as a PyPSA network.

Changes to the case as shipped:

- Each unit's quadratic cost becomes three blocks of equal size, exact at their ends, so that the
  dispatch is an LP. Like units at one bus are merged.
- Nothing is committed: minimum outputs and no-load costs are left out.
- All ratings are cut to `RATING_SHARE`, because the case as shipped is never congested.
- The load follows a daily shape whose evening peak is the shipped load.
- Transformers stand at their nominal ratio. In `n.pf()`, plants hold their shipped voltages.
"""

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pypsa

from vpp_pypsa.demo.case33bw import load_shape

RATING_SHARE = 0.6
BLOCKS = 3


def transmission_case(snapshots: pd.Index) -> pypsa.Network:
    """The network over these even snapshots, with buses "Bus 1" to "Bus 24" as IEEE numbers them.

    Snapshots that are no timestamps count as hours from midnight.
    """
    net = pandapower.networks.case24_ieee_rts()
    bus = "Bus " + net.bus["name"].astype(str)
    if isinstance(snapshots, pd.DatetimeIndex):
        snapshots = snapshots if snapshots.tz is None else snapshots.tz_convert(None)
        hour = ((snapshots - snapshots[0].normalize()) / pd.Timedelta(hours=1)).to_numpy()
    else:
        hour = np.arange(len(snapshots), dtype=float)

    n = pypsa.Network(name="IEEE 24-bus reliability test system")
    n.set_snapshots(snapshots)
    n.snapshot_weightings.loc[:, :] = hour[1] - hour[0] if len(hour) > 1 else 1.0
    n.add("Carrier", ["AC", "generation", "demand"])
    n.add("Bus", bus.to_numpy(), v_nom=net.bus["vn_kv"].to_numpy(), carrier="AC")
    _add_branches(n, net, bus)
    _add_generators(n, net, bus)
    at = bus[net.load["bus"]].to_numpy()
    shape = load_shape(hour % 24)
    p, q = (np.outer(shape, net.load[column]) for column in ("p_mw", "q_mvar"))
    n.add("Load", at + " load", bus=at, p_set=p, q_set=q, carrier="demand")
    _add_voltage_control(n, net, bus)
    return n


def _add_branches(n: pypsa.Network, net: pp.pandapowerNet, bus: pd.Series) -> None:
    line, trafo = net.line, net.trafo
    mva = np.sqrt(3) * line["max_i_ka"] * net.bus.loc[line["from_bus"], "vn_kv"].to_numpy()
    n.add(
        "Line",
        [f"Line {index}" for index in line.index],
        bus0=bus[line["from_bus"]].to_numpy(),
        bus1=bus[line["to_bus"]].to_numpy(),
        r=(line["r_ohm_per_km"] * line["length_km"]).to_numpy(),
        x=(line["x_ohm_per_km"] * line["length_km"]).to_numpy(),
        b=(2e-9 * np.pi * net.f_hz * line["c_nf_per_km"] * line["length_km"]).to_numpy(),
        s_nom=mva.to_numpy(),
        s_max_pu=RATING_SHARE,
        carrier="AC",
    )
    n.add(
        "Transformer",
        [f"Transformer {index}" for index in trafo.index],
        bus0=bus[trafo["hv_bus"]].to_numpy(),
        bus1=bus[trafo["lv_bus"]].to_numpy(),
        r=trafo["vkr_percent"].to_numpy() / 100,
        x=np.sqrt(trafo["vk_percent"] ** 2 - trafo["vkr_percent"] ** 2).to_numpy() / 100,
        s_nom=trafo["sn_mva"].to_numpy(),
        s_max_pu=RATING_SHARE,
    )


def _add_generators(n: pypsa.Network, net: pp.pandapowerNet, bus: pd.Series) -> None:
    tables = {table: net[table][["bus", "max_p_mw"]] for table in ("ext_grid", "gen", "sgen")}
    units = net.poly_cost.join(pd.concat(tables), on=["et", "element"]).query("max_p_mw > 0")
    plants = units.value_counts(["bus", "max_p_mw", "cp1_eur_per_mw", "cp2_eur_per_mw2"])
    blocks = pd.DataFrame.from_dict(
        {
            f"{bus[at]}, {count} x {mw:g} MW, block {block + 1}": {
                "bus": bus[at],
                "p_nom": count * mw / BLOCKS,
                "marginal_cost": linear + 2 * quadratic * mw * (block + 0.5) / BLOCKS,
            }
            for (at, mw, linear, quadratic), count in plants.sort_index().items()
            for block in range(BLOCKS)
        },
        orient="index",
    )
    n.add("Generator", blocks.index, carrier="generation", **blocks)


def _add_voltage_control(n: pypsa.Network, net: pp.pandapowerNet, bus: pd.Series) -> None:
    """What only the AC power flow reads."""
    held = pd.concat([net.ext_grid, net.gen]).groupby("bus", sort=False)["vm_pu"].first()
    at = bus[held.index].to_numpy()
    n.buses.loc[at, "v_mag_pu_set"] = held.to_numpy()
    alone = at[~np.isin(at, n.generators["bus"])]
    n.add("Generator", alone + ", condenser", bus=alone, carrier="generation")
    n.generators["control"] = "PV"
    n.generators.loc[(n.generators["bus"] == at[0]).idxmax(), "control"] = "Slack"
    at = bus[net.shunt["bus"]].to_numpy()
    susceptance = -net.shunt["q_mvar"] / net.shunt["vn_kv"] ** 2
    n.add("ShuntImpedance", at + " reactor", bus=at, b=susceptance.to_numpy())
