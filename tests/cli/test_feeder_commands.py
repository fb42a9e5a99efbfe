"""`check` and `bid`, and what all commands share."""

import subprocess
import sys

import pandapower as pp
import pandas as pd
import pytest

import vpp_pypsa as vpp
from tests.cli.small import HOURS, forecast, import_mw, small_net
from tests.feeder.tap_nets import tap_net
from vpp_pypsa.cli.arguments import parse
from vpp_pypsa.cli.feeders import feeder_of_options

FEEDER = "net.json --profiles forecast.csv"


@pytest.mark.parametrize("name", ["", "demo", "check", "bid", "dispatch", "operate", "run"])
def test_each_command_has_help(command, name):
    code, out, err = command(f"{name} --help")
    assert (code, err) == (0, "")
    assert out.startswith(f"usage: vpp-pypsa {name}")


def test_the_version_loads_no_library():
    line = [sys.executable, "-X", "importtime", "-m", "vpp_pypsa", "--version"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    assert done.stdout == f"vpp-pypsa {vpp.__version__}\n"
    assert "argparse" in done.stderr
    assert "numpy" not in done.stderr


def test_check_shows_the_devices_and_pandapowers_import(here, command):
    code, out, err = command(f"check {FEEDER} --uncertainty 0.1")
    assert (code, err) == (0, "")
    assert "3 buses, 3 periods" in out
    assert "sgen.1" in out
    assert "+0.0200 MW" in out
    highest = next(line for line in out.splitlines() if line.startswith("Highest import"))
    assert highest.split()[-3:] == [f"{max(import_mw([0, 0, 0])):.4f}", "PCC", "12:00"]
    assert "keeps all its limits" in out


def test_check_shows_each_kind_of_device_the_taps_and_the_nets_names(here, command):
    net = tap_net("hv tap")
    net.trafo["name"], net.bus["name"] = "Main", "Mill Road"
    bus = net.bus.index[-1]
    heat = vpp.create_heat_pump(
        net, bus, HOURS, heat_mw=0.02, cop=3, max_p_mw=0.01, buffer_mwh=0.08, name="School"
    )
    pp.to_json(net, "net.json")
    heat.to_csv("forecast.csv")
    code, out, err = command(f"check {FEEDER} --pcc-voltage 0.98 1.04")
    assert (code, err) == (0, "")
    row = next(line for line in out.splitlines() if "(School)" in line)
    assert "heat pump" in row and row.split()[-4:] == ["0.08", "0.04", "0.04", "0.06"]
    assert "trafo.0 (Main)" in out and "(Mill Road)" in out and "from 0.98 to 1.04 pu" in out


def test_series_from_exports_join_the_profiles(here):
    forecast()[["load.0.p_mw"]].to_csv("forecast.csv")
    times = pd.date_range("2030-06-01", periods=48, freq="30min")
    pd.DataFrame({"wind": 9.0, "roof": range(48)}, times).to_csv("export.csv", index_label="time")
    options = "--series sgen.0.p_mw export.csv roof unit=kW scale=2 --snapshots"
    line = f"check {FEEDER} {options} 2030-06-01T11:00 2030-06-01T13:00"
    profiles = feeder_of_options(parse(line.split())).profiles
    assert profiles["sgen.0.p_mw"].tolist() == pytest.approx([0.045, 0.049, 0.053])
    assert profiles["load.0.p_mw"].tolist() == forecast()["load.0.p_mw"].tolist()


def test_the_bounds_can_be_fitted_to_a_history(here):
    past = pd.DataFrame({"load.0.p_mw": 0.7}, pd.date_range("2030-01-01", periods=480, freq="h"))
    past.to_csv("past.csv")
    past.mul([0.9, 1.1] * 240, axis=0).to_csv("actual.csv")
    line = f"check {FEEDER} --history past.csv actual.csv --coverage 0.8 --snapshots "
    line += "2030-06-01T11:00 2030-06-01T13:00"
    sources = feeder_of_options(parse(line.split())).sources
    load = sources.labels.index("load.0")
    assert sources.high_mw[2, load] == pytest.approx(0.77, abs=0.01)


def test_check_names_the_limit_that_the_forecast_breaks(here, command):
    net = small_net(ohm=4.0)
    pp.to_json(net, "net.json")
    net.load.at[0, "p_mw"] = 0.8
    pp.runpp(net, numba=False)
    code, out, _ = command(f"check {FEEDER}")
    assert code == 0
    assert f"most at bus.2 at 12:00, by {0.95 - net.res_bus.vm_pu.min():.4f} pu" in out


def test_check_says_when_the_power_flow_fails(here, command):
    (1000 * forecast()).to_csv("forecast.csv")
    code, out, _ = command(f"check {FEEDER}")
    assert code == 0
    assert "fails in 3 of 3 periods" in out


@pytest.mark.parametrize(
    ("options", "keywords"),
    [
        ("--uncertainty 10%", {"uncertainty": 0.1}),
        ("--uncertainty sgen=0.1,load.Bäckerei=5%", {"uncertainty": {"sgen": 0.1, "load": 0.05}}),
        (
            "--uncertainty 0.1 --uncertainty load=0.05 --budget 1",
            {"uncertainty": {"sgen": 0.1, "load": 0.05}, "budget": 1},
        ),
        ("--lower low.csv --upper high.csv", {"uncertainty": (0.9 * forecast(), 1.2 * forecast())}),
        (
            "--vm-limits 0.9 1.07 --tolerance-mw 0.1 --tolerance-mvar 0.2 --ext-grid 0",
            {"vm_limits": (0.9, 1.07), "tolerance_mw": 0.1, "tolerance_mvar": 0.2},
        ),
        ("--timezone Europe/Berlin", {"timezone": "Europe/Berlin"}),
        ("--pcc-voltage 0.99 volts.csv", {"pcc_voltage": (0.99, [1.01, 1.02, 1.03])}),
        (
            "--vm-limits 0.995 1.05 --allow-existing-violations",
            {"vm_limits": (0.995, 1.05), "allow_existing_violations": True},
        ),
        ("--snapshots 2030-06-01T12:00 2030-06-01T13:00", {"snapshots": HOURS[1:]}),
    ],
)
def test_options_mean_what_read_feeders_keywords_do(here, options, keywords):
    (0.9 * forecast()).to_csv("low.csv")
    (1.2 * forecast()).to_csv("high.csv")
    pd.Series([1.01, 1.02, 1.03], HOURS, name="high").to_csv("volts.csv")
    feeder = feeder_of_options(parse(f"check {FEEDER} {options}".split()))
    assert feeder.digest == vpp.read_feeder(small_net(), forecast(), **keywords).digest


@pytest.mark.parametrize(("flag", "month"), [("--dayfirst", 6), ("--monthfirst", 1)])
def test_a_flag_settles_ambiguous_dates(here, flag, month):
    forecast().to_csv("forecast.csv", date_format="%d/%m/%Y %H:%M")
    assert feeder_of_options(parse(f"check {FEEDER} {flag}".split())).snapshots[0].month == month


def test_a_mend_in_pythons_words_is_also_given_as_an_option(here, command):
    forecast().to_csv("forecast.csv", date_format="%d/%m/%Y %H:%M")
    code, _, err = command(f"check {FEEDER}")
    assert code == 2
    assert "--dayfirst or --monthfirst" in err


def test_bid_writes_a_public_bid_and_the_private_one_that_operates_it(here, command):
    code, _, err = command(f"bid {FEEDER} --public -o out/bid.json --private own.json")
    assert (code, err) == (0, "")
    public, private = vpp.load_bid("out/bid.json"), vpp.load_bid("own.json")
    assert public.private is None
    schedule = public.respond(100)
    assert schedule.p_mw.tolist() == pytest.approx(import_mw([1, 1, 1]), abs=2e-3)
    assert vpp.replay(vpp.read_feeder(small_net(), forecast()), private, schedule).delivered


def test_bid_passes_on_the_method_its_options_and_the_prices(here, command):
    forecast().set_axis(["low", "high"], axis=1).mul(100).to_csv("prices.csv")
    options = "--method scenario --critical 1 --prices prices.csv --uncertainty sgen=0.1,load=0.1"
    assert command(f"bid {FEEDER} {options} -o bid.json")[0] == 0
    bid = vpp.load_bid("bid.json")
    assert (bid.method, len(bid.dropped)) == ("scenario", 1)
    assert bid.snapshots.equals(HOURS)


def test_a_feeder_that_cannot_be_made_safe_exits_with_1_and_keeps_the_old_bid(here, command):
    pp.to_json(small_net(unit_mw=0.01, ohm=5.0), "net.json")
    (here / "bid.json").write_text("old")
    code, _, err = command(f"bid {FEEDER} -o bid.json")
    assert code == 1
    assert err.startswith("vpp-pypsa: error: ")
    assert (here / "bid.json").read_text() == "old"


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", "required: command"),
        ("bid net.json", "-o/--output"),
        ("check missing.json", "missing.json does not exist"),
        ("check forecast.csv", "forecast.csv"),
        ("check net.json --profiles grid.nc", "netCDF"),
        ("check net.json --uncertainty much", "'much' is no number"),
        ("check net.json --uncertainty sgen=0,2", "names no table"),
        ("check net.json --uncertainty 0.1 --uncertainty sgen=0.2", "two shares for sgen"),
        ("check net.json --tolerance-mw nan", "no number"),
        ("check net.json --lower forecast.csv", "Give both"),
        ("check net.json --lower a --upper b --uncertainty 0.1", "Keep one"),
        ("check net.json --coverage 0.9", "without history"),
        ("check net.json --series sgen.0.p_mw", "--series has only"),
        ("check net.json --series sgen.0.p_mw forecast.csv a b", "a second column"),
        ("check net.json --series sgen.0.p_mw forecast.csv", "The series for sgen.0.p_mw"),
        ("check net.json --pcc-voltage 0,99 1.01", "'0,99' is no number"),
        ("bid net.json -o forecast.csv --series load.0.p_mw forecast.csv", "write over forecast"),
        ("bid net.json -o bid.json --critical 2", "--method scenario"),
        ("bid net.json -o net.json", "write over net.json"),
        ("bid net.json -o a.json --private a.json", "write over a.json"),
        ("bid net.json -o .", "is a folder"),
        ("bid net.json -o net.json/bid.json", "is a file"),
        ("demo -o net.json", "is a file"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(here, command, line, words):
    before = {path: path.read_bytes() for path in here.iterdir()}
    code, _, err = command(line)
    assert code == 2
    assert words in err
    assert {path: path.read_bytes() for path in here.iterdir()} == before


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(here, command, monkeypatch, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    _, _, err = command(f"bid {FEEDER} --method dc -o bid.json")
    assert ("dc bid" in err) == terminal
