import copy
import pickle
from pathlib import Path

import pandas as pd
import pypsa
import pytest

from tests.bid.cases import battery_bid, day, random_bid, unit_bid
from tests.market.networks import (
    PRICES,
    PYPSAS_OWN_WARNINGS,
    RAMPED_BILL,
    RAMPED_COST,
    RAMPED_IMPORT,
    priced,
    solve,
)
from vpp_pypsa import InputError, add_vpp, attach, get_schedule, load_schedule, remove_vpp

SAMPLE = Path(__file__).parent / "samples" / "network-v1"
pytestmark = PYPSAS_OWN_WARNINGS


@pytest.fixture(params=["netcdf", "csv_folder"])
def reread(request, tmp_path):
    def through_a_file(n):
        path = tmp_path / ("n.nc" if request.param == "netcdf" else "n")
        getattr(n, f"export_to_{request.param}")(path)
        return pypsa.Network(path)

    return through_a_file


def test_a_network_from_a_file_is_pinned_to_its_award_until_it_is_attached(solved, reread):
    n = reread(solved)
    assert get_schedule(n, "north") == get_schedule(solved, "north")
    n.generators_t.marginal_cost["market"] = 1000.0
    assert solve(n).links_t.p0["north"].tolist() == pytest.approx(RAMPED_IMPORT)
    assert n.objective == pytest.approx(1000 * sum(RAMPED_IMPORT) + RAMPED_COST)
    assert get_schedule(solve(attach(n)), "north").p_mw.tolist() == pytest.approx([1] * 4)


@pytest.mark.parametrize("labels", [range(4), [f"2030-06-01 0{hour}:00" for hour in range(4)]])
def test_snapshots_that_a_csv_folder_turns_into_times_still_fit_the_bid(labels, tmp_path):
    n = priced(snapshots=pd.Index(labels))
    add_vpp(n, "north", "grid", unit_bid(pd.RangeIndex(4), ramp=0.4))
    n.export_to_csv_folder(tmp_path)
    n = attach(pypsa.Network(tmp_path))
    add_vpp(n, "south", "grid", unit_bid(pd.RangeIndex(4), ramp=0.4))
    solve(n)
    for name in ("north", "south"):
        assert get_schedule(n, name).p_mw.tolist() == pytest.approx(RAMPED_IMPORT)


def test_before_any_award_a_vpp_is_pinned_to_its_cheapest_schedule(n):
    pinned = solve(n.copy(snapshots=n.snapshots))
    assert get_schedule(pinned, "north").p_mw.tolist() == pytest.approx([2] * 4)
    assert pinned.objective == pytest.approx(2 * sum(PRICES))
    pinned.meta = {}
    with pytest.raises(InputError, match=r"not in n\.meta"):
        attach(pinned)


def test_a_pinned_vpp_makes_no_energy_at_snapshots_added_later():
    n = priced()
    add_vpp(n, "north", "grid", battery_bid())
    pinned = n.copy(snapshots=n.snapshots)
    pinned.set_snapshots(day(6))
    pinned.generators_t.marginal_cost["market"] = 100.0
    assert solve(pinned).links_t.p0["north"].tolist() == pytest.approx([0] * 6)


def test_results_that_were_solved_without_the_bid_are_no_award(solved, tmp_path):
    solved.export_to_netcdf(tmp_path / "n.nc")
    pinned = pypsa.Network(tmp_path / "n.nc")
    pinned.links_t.p_set["north"] = -1.0
    with pytest.raises(InputError, match="without the bid"):
        get_schedule(solve(pinned), "north")


def test_adding_a_vpp_attaches_the_others(n):
    loaded = n.copy(snapshots=n.snapshots)
    add_vpp(loaded, "south", "grid", unit_bid(ramp=0.4))
    assert solve(loaded).objective == pytest.approx(2 * RAMPED_BILL)


def test_a_partial_copy_is_attached_and_leaves_the_original_alone(n):
    n.meta["study"] = "winter"
    before = copy.deepcopy(n.meta)
    part = solve(attach(n.copy(snapshots=day()[2:])))
    assert get_schedule(part, "north").p_mw.tolist() == pytest.approx([2, 2, 1.6, 2])
    remove_vpp(part, "north")
    assert (n.meta, part.meta) == (before, {"study": "winter"})


def test_a_network_holds_nothing_private(tmp_path):
    n = priced(PRICES)
    add_vpp(n, "north", "grid", random_bid(0, day()))
    n.export_to_netcdf(tmp_path / "n.nc")
    n.export_to_csv_folder(tmp_path)
    for content in [pickle.dumps(n), *(path.read_bytes() for path in tmp_path.iterdir())]:
        for secret in (b"sgen.7", b"storage.9", b"secret-digest", b"0.123456789", b"plans"):
            assert secret not in content


def test_the_owner_gets_the_weights_of_the_private_bid_from_a_file(solved, tmp_path):
    get_schedule(solved, "north").save(tmp_path / "award.json")
    bid = unit_bid(ramp=0.4)
    weights = bid.weights(load_schedule(tmp_path / "award.json"))
    assert (weights * bid.offer.p_mw).reshape(4, 4).sum(axis=1) == pytest.approx(RAMPED_IMPORT)


def test_the_stored_sample_of_version_1_still_dispatches():
    n = attach(pypsa.Network(SAMPLE))
    assert get_schedule(n, "north").p_mw.tolist() == pytest.approx(RAMPED_IMPORT)
    n.generators_t.marginal_cost["market"] = [10.0, 80.0, 90.0, 20.0]
    battery = get_schedule(solve(n), "battery")
    assert battery.p_mw.tolist() == pytest.approx([1, -1, -1, 1])
    assert get_schedule(n, "north").q_mvar.between(0.1 - 1e-9, 0.2 + 1e-9).all()


def test_attaching_version_1_keeps_the_results_and_the_users_p_set():
    n = pypsa.Network(SAMPLE)
    opex = n.statistics.opex().sum()
    n.links_t.p_set.loc[day()[0], "north"] = 1.9
    assert attach(n).statistics.opex().sum() == pytest.approx(opex)
    assert n.stores.empty and n.statistics.transmission().empty
    assert solve(n).links_t.p0["north"].iloc[0] == pytest.approx(1.9)


def test_the_stored_sample_of_version_2_still_dispatches():
    n = attach(pypsa.Network(SAMPLE.with_name("network-v2")))
    assert get_schedule(n, "cars").p_mw.tolist() == pytest.approx([1, 0, 0, 0])
    n.generators_t.marginal_cost["market"] = [10.0, 1.0]
    assert solve(n).links_t.p0["cars"].tolist() == pytest.approx([0, 1.5])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda stored: stored.update(version=3), "version 3.*newer"),
        (lambda stored: stored.update(bids={}), "damaged"),
        (lambda stored: stored["vpps"].update(north=3), "damaged"),
        (lambda stored: stored["vpps"]["north"].update(q_low=[0]), "does not fit"),
        (lambda stored: stored["vpps"]["north"]["weights"].update(weight=[0.5] * 4), "add up"),
    ],
)
def test_a_newer_or_damaged_record_is_refused(n, change, words):
    loaded = n.copy(snapshots=n.snapshots)
    change(loaded.meta["vpp_pypsa"])
    with pytest.raises(InputError, match=words):
        attach(loaded)


def test_a_record_that_a_spreadsheet_cut_off_says_so(n):
    n.meta = {"vpp_pypsa": '{"version": 1, "vpps": {"nor'}
    with pytest.raises(InputError, match="Excel"):
        attach(n)
