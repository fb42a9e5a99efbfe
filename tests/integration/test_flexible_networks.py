"""The feeders of many small devices are what docs/networks.md says."""

import copy

import numpy as np
import pandapower as pp
import pytest
import simbench

import vpp_pypsa as vpp
from networks import flexible, simbench_flexible
from networks.simbench_day import shipped
from tests.random_nets import SMALL_DEVICES, random_case
from vpp_pypsa.feeder.rest import at_rest


@pytest.mark.parametrize(
    ("draw", "count", "mw"),
    [(flexible.batteries, 50, 1.2), (flexible.cars, 150, 1.6), (flexible.heat_pumps, 80, 1.2)],
)
def test_a_drawn_case_has_its_devices_and_power(draw, count, mw):
    devices = vpp.read_feeder(*draw(seed=3)).devices
    assert len(devices) == count
    assert -devices.p_min.min(axis=0).sum() == pytest.approx(mw)


def test_crowded_cars_overload_their_transformer_if_all_charge_at_once():
    net, profiles = flexible.crowded_cars()
    net.storage["p_mw"] = profiles.filter(like="max_p_mw").iloc[0].to_numpy()
    pp.runpp(net, numba=False)
    assert net.res_trafo.at[0, "loading_percent"] > 150


def test_simbenchs_own_devices_keep_their_energy_and_become_flexible():
    code, day = "1-LV-rural1--2-sw", "13.01.2016"
    own = shipped(code)
    net = copy.deepcopy(own)
    feeder = vpp.read_feeder(net, simbench_flexible.make_flexible(net, "2016-01-13"))
    year = simbench.get_absolute_profiles_from_relative_profiles(own, "load", "p_mw")
    mwh = year[own.profiles["load"]["time"].str.startswith(day)].sum() / 4
    moves = own.load["profile"].str.contains("LS_|Air|Soil") & (mwh > 0)
    devices, stores = feeder.devices, len(own.storage)
    assert len(devices) == stores + moves.sum() and "charger" in net.storage["type"].tolist()
    assert devices.energy_end[stores:].sum() == pytest.approx(mwh[moves].sum())
    assert -devices.p_min[0, :stores] == pytest.approx(own.storage["sn_mva"].to_numpy())
    assert not any("cannot move" in note or "not read" in note for note in feeder.notes)
    with pytest.raises(vpp.InputError, match="flexible already"):
        simbench_flexible.make_flexible(net)

    assert "controllable is not set for storage.0" in " ".join(vpp.read_feeder(own).notes)
    net = copy.deepcopy(own)
    net.storage["controllable"] = True
    assert "cannot move: max_p_mw" in " ".join(vpp.read_feeder(net).notes)


@pytest.mark.parametrize(("seed", "periods", "each"), [(0, 3, 1), (1, 4, 3)])
def test_the_random_devices_can_do_their_duties(seed, periods, each):
    feeder = vpp.read_feeder(*random_case(seed, periods, buses=4, devices=SMALL_DEVICES * each))
    devices = feeder.devices
    levels = devices.levels(at_rest(feeder).real)
    assert (len(devices), devices.has_duty.sum()) == (8 * each, 4 * each)
    assert np.all((levels >= devices.energy_floor - 1e-9) & (levels <= devices.energy_max + 1e-9))
