import subprocess
import sys

import pandas as pd
import pytest

import vpp_pypsa as vpp
from tests.bid.cases import unit_bid
from tests.cli.small import HOURS, PRICES, small_network
from vpp_pypsa.cli.network import load_network

AWARD = [2.0, 1.0, 2.0]  # a load of 2 MW, less a unit of 1 MW in the hour that pays its 50


@pytest.fixture
def market(here):
    unit_bid(HOURS).public().save("north.json")
    return here


def test_dispatch_writes_the_award_the_prices_and_the_solved_network(market, command):
    code, out, err = command("dispatch grid.nc -o out --vpp", "Bus A=north.json")
    assert (code, err) == (0, "")
    cost = sum((30 + mw) * price for mw, price in zip(AWARD, PRICES, strict=True)) + 50
    assert f"costs {cost:,.0f}" in out
    assert "HiGHS" not in out
    schedule = vpp.load_schedule("out/north.schedule.json")
    assert schedule.p_mw.tolist() == pytest.approx(AWARD)
    assert pd.read_csv("out/schedules.csv")["price"].tolist() == pytest.approx(PRICES)
    assert vpp.get_schedule(load_network(market / "out/network.nc"), "north") == schedule


@pytest.mark.parametrize("solver", ["highs", "scip"])
def test_copies_multiply_the_import_and_any_solver_gives_the_prices(market, command, solver):
    if solver == "scip":
        pytest.importorskip("pyscipopt")
    line = f"dispatch grid.nc -o out --solver {solver} --copies north=2.5 --vpp"
    code, out, err = command(line, "Bus A=north.json")
    assert (code, err) == (0, "")
    cost = sum((30 + 2.5 * mw) * price for mw, price in zip(AWARD, PRICES, strict=True)) + 125
    assert f"costs {cost:,.0f}" in out
    assert vpp.load_schedule("out/north.schedule.json").p_mw.tolist() == pytest.approx(AWARD)
    assert pd.read_csv("out/schedules.csv")["price"].tolist() == pytest.approx(PRICES)


@pytest.mark.parametrize(("copies", "words"), [("0", "above 0"), ("nord=2", "the VPPs are: north")])
def test_wrong_copies_exit_with_2(market, command, copies, words):
    code, _, err = command(f"dispatch grid.nc -o out --copies {copies} --vpp", "Bus A=north.json")
    assert (code, words in err) == (2, True)


def test_dispatch_loads_neither_pandapower_nor_cvxpy_and_talks_only_when_asked(market):
    script = (
        "import sys; from vpp_pypsa.cli import main; code = main(sys.argv[1:]); "
        "sys.exit(code or ', '.join({'pandapower', 'cvxpy'} & set(sys.modules)) or 0)"
    )
    line = [sys.executable, "-c", script, "dispatch", "grid.nc", "--vpp", "Bus A=north.json"]
    done = subprocess.run([*line, "-o", "out", "-v"], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "HiGHS" in done.stdout


@pytest.mark.filterwarnings("ignore::ResourceWarning")  # PyPSA leaves meta.json open
@pytest.mark.parametrize("name", ["folder", "grid.xlsx"])
def test_csv_folders_and_workbooks_are_read_like_netcdf(market, command, name):
    n = small_network()
    (n.export_to_csv_folder if name == "folder" else n.export_to_excel)(name)
    assert command(f"dispatch {name} -o out --vpp", "Bus A=north.json")[0] == 0
    assert vpp.load_schedule("out/north.schedule.json").p_mw.tolist() == pytest.approx(AWARD)


def test_files_of_one_name_and_odd_buses_stay_apart(market, command):
    small_network("=x=1").export_to_netcdf("grid.nc")
    for owner, size in (("a", 1), ("b", 2)):
        unit_bid(HOURS, size=size).save(f"{owner}/=bid.json")
    assert command("dispatch grid.nc -o out --vpp =x=1=a/=bid.json =x=1=b/=bid.json")[0] == 0
    peak = pd.read_csv("out/schedules.csv").groupby("site")["p_mw"].max()
    assert peak.to_dict() == pytest.approx({"'=bid": 2, "'=bid-2": 4})
    assert vpp.load_schedule("out/bid-2.schedule.json").p_mw.max() == pytest.approx(4)


def test_a_network_that_cannot_serve_its_load_exits_with_1(market, command):
    n = small_network()
    n.generators["p_nom"] = 1.0
    n.export_to_netcdf("grid.nc")
    code, _, err = command("dispatch grid.nc -o out --vpp", "Bus A=north.json")
    assert (code, "infeasible" in err) == (1, True)
    assert not (market / "out").exists()


@pytest.mark.parametrize(
    ("network", "place", "words"),
    [
        ("grid.nc", "north.json", "BUS=FILE"),
        ("grid.nc", "Bus B=north.json", "Did you mean 'Bus A'"),
        ("grid.nc", "Bus A=south.json", "south.json"),
        ("grid.nc", "Bus A=net.json", "net.json"),
        ("grid.nc", "Bus A=longer.json", "4 snapshots"),
        ("missing.nc", "Bus A=north.json", "does not exist"),
        pytest.param("n" * 300 + ".nc", "Bus A=north.json", "does not exist", id="long name"),
        ("net.json", "Bus A=north.json", "export_to_netcdf"),
        ("cut.nc", "Bus A=north.json", "cut off"),
        ("grid.h5", "Bus A=north.json", "run code"),
        (".", "Bus A=north.json", "no PyPSA"),
    ],
)
def test_bad_input_exits_with_2(market, command, network, place, words):
    unit_bid().save("longer.json")
    for name in ("cut.nc", "grid.h5"):
        (market / name).write_bytes((market / "grid.nc").read_bytes()[:3000])
    code, _, err = command(f"dispatch {network} -o out --vpp", place)
    assert code == 2
    assert words in err
    assert not (market / "out").exists()


@pytest.mark.filterwarnings("ignore:.*(absent slots|Coordinate mismatch)")  # PyPSA's own
def test_a_unit_commitment_has_no_prices_and_an_inactive_vpp_no_award(market, command):
    n = small_network()
    n.generators["committable"] = True
    n.add("Load", "north reactive", bus="Bus A")
    vpp.add_vpp(n, "off", "Bus A", unit_bid(HOURS))
    n.links["active"] = False
    n.export_to_netcdf("grid.nc")
    assert command("dispatch grid.nc -o out --vpp", "Bus A=north.json")[0] == 0
    table = pd.read_csv("out/schedules.csv")
    assert table["site"].tolist() == ["north-2"] * 3
    assert table["p_mw"].tolist() == pytest.approx(AWARD)
    assert table["price"].isna().all()
