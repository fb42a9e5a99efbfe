"""`operate`, and a daily job that goes on from yesterday's state."""

from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest

import vpp_pypsa as vpp
from tests.cli.small import LOAD_MW, PRICES, forecast, small_net
from vpp_pypsa.cli import main

FEEDER = "net.json --profiles days.csv --uncertainty load=0.1 --tolerance-mw 0.005"
FIRST = f"{FEEDER} --snapshots 2030-06-01T11:00 2030-06-01T13:00"
SECOND = f"{FEEDER} --snapshots 2030-06-01T14:00 2030-06-01T16:00 --start first/state.json"
AWARD = "--bid bid.json --schedule award.json"


def table(path):
    return pd.read_csv(path, index_col="time", parse_dates=True)


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    """Six hours of forecasts and measurements, and an award that ends with the unit running."""
    folder = tmp_path_factory.mktemp("daily")
    net = small_net()
    net.sgen.loc[1, ["ramp_up_mw_per_h", "ramp_down_mw_per_h"]] = 0.4
    pp.to_json(net, str(folder / "net.json"))
    days = pd.concat([forecast(), forecast().shift(3, freq="h")]).rename_axis("time")
    days.to_csv(folder / "days.csv")
    (1.05 * days[["load.0.p_mw"]]).resample("15min").ffill().reindex(
        pd.date_range(days.index[0], periods=24, freq="15min"), method="ffill"
    ).to_csv(folder / "measured.csv", index_label="time")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert main(f"bid {FIRST} -o bid.json".split()) == 0
    vpp.load_bid(folder / "bid.json").respond(max(PRICES)).save(folder / "award.json")
    return folder


def test_the_set_points_hold_the_schedule_in_pandapower(here, command):
    code, out, err = command(f"operate {FIRST} {AWARD} --observed measured.csv -o first")
    assert (code, err) == (0, "")
    assert "delivered in all 3 periods" in out
    net, found = small_net(), []
    for load, unit in zip(LOAD_MW, table("first/set_points.csv")["sgen.1.p_mw"], strict=True):
        net.load.at[0, "p_mw"], net.sgen.at[1, "p_mw"] = 1.05 * load, unit
        pp.runpp(net, numba=False)
        found.append(net.res_ext_grid.at[0, "p_mw"])
    assert found == pytest.approx(vpp.load_schedule("award.json").p_mw.tolist(), abs=0.00501)
    assert table("first/replay.csv")["p_mw"].tolist() == pytest.approx(found)


def test_the_next_day_starts_within_a_ramp_of_the_last_output(here, command):
    assert command(f"operate {FIRST} {AWARD} -o first")[0] == 0
    assert command(f"bid {SECOND} -o bid.json")[0] == 0
    vpp.load_bid("bid.json").respond(0).save("award.json")
    assert command(f"operate {SECOND} {AWARD} -o second")[0] == 0
    before, after = (table(f"{day}/set_points.csv")["sgen.1.p_mw"] for day in ("first", "second"))
    assert before.iloc[-1] > 0.9
    assert before.iloc[-1] - 0.4 - 1e-6 <= after.iloc[0] < before.iloc[-1] - 0.2
    code, _, err = command(f"operate {SECOND} {AWARD} -o first")
    assert (code, "would write over first/state.json" in err) == (2, True)


def test_a_day_in_two_parts_gives_the_same_set_points(here, command):
    line = f"operate {FIRST} {AWARD} --observed measured.csv"
    assert command(f"{line} -o whole")[0] == 0
    code, out, _ = command(f"{line} -o early --periods 1")
    assert (code, "--resume early/state.json" in out) == (0, True)
    assert command(f"{line} -o late --resume early/state.json")[0] == 0
    parts = pd.concat([table("early/set_points.csv"), table("late/set_points.csv")])
    pd.testing.assert_frame_equal(parts, table("whole/set_points.csv"))
    code, _, err = command(f"{line} -o more --resume late/state.json")
    assert (code, "give it as --start" in err) == (2, True)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("--budget 0.5", "every option for the feeder that it was given"),
        ("--periods 4", "Give 1 to 3"),
        ("--observed short.csv", "13:00"),
        ("--resume award.json", "award.json"),
        ("--start nothing.json", "nothing.json"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(here, command, more, words):
    forecast()[:2].to_csv("short.csv")
    code, _, err = command(f"operate {FIRST} {AWARD} -o out {more}")
    assert (code, words in err) == (2, True), err
    assert not Path("out").exists()
