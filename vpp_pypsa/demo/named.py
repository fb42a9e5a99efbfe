"""The cases that a study file can name, and the demo's copy of them as ordinary files."""

from importlib import resources
from pathlib import Path

import pandapower as pp
import pandas as pd

from vpp_pypsa.demo import case33bw, cigre_mv, residential
from vpp_pypsa.demo.transmission import transmission_case
from vpp_pypsa.files import replacing, write_text


def _exporting_case33bw(periods: int = 24) -> tuple[pp.pandapowerNet, pd.DataFrame]:
    net, profiles = case33bw.day_case(periods)
    net.ext_grid["min_p_mw"] = -net.ext_grid["max_p_mw"]  # as shipped, it may not export
    return net, profiles


FEEDERS = {
    "case33bw": _exporting_case33bw,
    "cigre_mv": cigre_mv.day_case,
    "residential": residential.day_case,
}
NETWORKS = {"ieee24": transmission_case}


def write_inputs(folder: Path) -> Path:
    """Write the demo's nets, forecasts, network and study file. Returns the study file's path."""
    for name, build in FEEDERS.items():
        net, profiles = build()
        write_text(folder / f"{name}.json", pp.to_json(net))
        write_text(folder / f"{name}.csv", profiles.to_csv(index_label="time"))
    with replacing(folder / "ieee24.nc") as scratch:
        transmission_case(profiles.index).export_to_netcdf(scratch)
    study = resources.files("vpp_pypsa.demo").joinpath("study.toml").read_text(encoding="utf-8")
    write_text(folder / "study.toml", study)
    return folder / "study.toml"
