"""The commands and their options. Only the standard library loads here, so `--help` is quick."""

import argparse
import math
import re
from collections.abc import Sequence
from pathlib import Path

from vpp_pypsa import __version__
from vpp_pypsa.cli.console import PROGRAM
from vpp_pypsa.methods import METHODS


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Read the command line. Like argparse, it raises SystemExit when there is nothing to run."""
    parser = argparse.ArgumentParser(
        prog=PROGRAM,
        description="Deliverable day-ahead bids from pandapower feeders, dispatched in PyPSA.",
        epilog=f"Start with `{PROGRAM} demo`. Exit codes: 0 success, 2 bad input, 1 otherwise.",
    )
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    for name, add_options, summary in (
        ("demo", _demo, "bid two feeders into a congested grid, and write a report"),
        ("check", _feeder, "show what was read, and what the forecast day does to the limits"),
        ("bid", _bid, "compute a feeder's bid"),
        ("dispatch", _dispatch, "solve a PyPSA network with bids, and write their schedules"),
        ("operate", _operate, "turn an award into set-points, and save the state to go on from"),
        ("run", _run, "co-simulate and compare the sites of a study, and write a report"),
    ):
        description = f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(name, help=summary, description=description)
        add_options(command)
        command.add_argument(
            "-v", "--verbose", action="store_true", help="show the solver's and libraries' logs"
        )
    return parser.parse_args(argv)


def as_options(message: str, arguments: argparse.Namespace) -> str:
    """A line that spells the Python keywords in a message as this command's options, if any."""
    keywords = [word for word in re.findall(r"\b(\w+)=", message) if word in arguments]
    spelled = {word: f"--{word.replace('_', '-')}" for word in keywords}
    if "dayfirst" in spelled:
        spelled["dayfirst"] = "--dayfirst or --monthfirst"
    pairs = ", ".join(f"{word}= is {option}" for word, option in spelled.items())
    return f"\nOn the command line, {pairs}." if pairs else ""


def _demo(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("vpp-demo"),
        metavar="DIR",
        help="the folder to write to (default: %(default)s)",
    )


def _feeder(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "feeder", type=Path, metavar="FEEDER", help="a pandapower net as JSON or Excel"
    )
    add = command.add_argument_group("forecast").add_argument
    add(
        "--profiles",
        type=Path,
        metavar="FILE",
        help="CSV or Excel: a row for each period, and columns such as load.3.p_mw",
    )
    add(
        "--series",
        nargs="+",
        action="append",
        metavar=("KEY FILE", "COLUMN"),
        help="one profile from a column of any export, such as sgen.0.p_mw solar.csv electricity; "
        "scale=, unit=, timezone=, dayfirst=, decimal= and stamped= may follow",
    )
    add(
        "--snapshots",
        nargs="+",
        metavar=("FIRST", "LAST STEP"),
        help="cut the profiles to a day such as 2026-06-01, or to the periods from FIRST to LAST; "
        "a STEP such as 15min may follow (default: 1h)",
    )
    add(
        "--start",
        type=Path,
        metavar="STATE",
        help="stores and ramps go on from this state.json, which `operate` wrote",
    )
    add("--timezone", metavar="ZONE", help="the zone of the timestamps, such as Europe/Berlin")
    add("--period", metavar="LENGTH", help="the length of an untimed period, such as 15min")
    for flag, value, date in (("--dayfirst", True, "1 June"), ("--monthfirst", False, "6 January")):
        add(flag, dest="dayfirst", action="store_const", const=value, help=f"01/06/2026 is {date}")
    add = command.add_argument_group("forecast errors").add_argument
    add(
        "--uncertainty",
        type=_shares,
        action="extend",
        metavar="X",
        help="a share of every sgen's forecast, such as 0.2; or shares by table or element, "
        "such as sgen=0.2,load=0.03,sgen.5=0.3",
    )
    for side in ("lower", "upper"):
        add(f"--{side}", type=Path, metavar="FILE", help=f"{side} bounds, shaped like the profiles")
    add(
        "--history",
        type=Path,
        nargs=2,
        metavar=("FORECAST", "ACTUAL"),
        help="fit the bounds to past forecasts and measurements, shaped like the profiles",
    )
    add("--coverage", type=_number, metavar="X", help="the share of periods inside (default: 0.9)")
    add("--budget", type=_number, metavar="N", help="how many sources may be extreme at once")
    add(
        "--pcc-voltage",
        type=_number_or_file,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="the range of the supply voltage in pu; each end is a number or a file with a series",
    )
    add = command.add_argument_group("limits").add_argument
    for unit, power in (("mw", "P"), ("mvar", "Q")):
        add(
            f"--tolerance-{unit}",
            type=_number,
            metavar="X",
            help=f"how far {power} at the PCC may stray (default: the bid states its band)",
        )
    add(
        "--vm-limits",
        type=_number,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="voltage limits in pu for every bus (default: each bus's own)",
    )
    add(
        "--allow-existing-violations",
        action="store_true",
        help="a limit that is broken with the devices at rest must only not get worse",
    )
    add("--ext-grid", type=int, metavar="INDEX", help="the PCC, where the net has several")


def _bid(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "-o", "--output", type=Path, required=True, metavar="FILE", help="the bid to write (JSON)"
    )
    command.add_argument(
        "--public",
        action="store_true",
        help="leave out the private plans and device names, for the market",
    )
    command.add_argument(
        "--private",
        type=Path,
        metavar="FILE",
        help="also write the private bid, which the owner needs to operate",
    )
    _feeder(command)
    add = command.add_argument_group("method").add_argument
    add("--method", type=str.lower, choices=METHODS, default="robust", help="default: robust")
    add(
        "--prices",
        type=Path,
        metavar="FILE",
        help="a price forecast per MWh: CSV or Excel with the times, and a column for each curve",
    )
    add("--critical", type=int, metavar="K", help="scenario: cover only the K worst sources")
    add("--pairwise", action="store_true", help="scenario: add the published pairwise rows")
    add("--solver", metavar="NAME", help="such as mosek (default: Clarabel and HiGHS)")


def _dispatch(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "network",
        type=Path,
        metavar="NETWORK",
        help="a PyPSA network: netCDF, Excel or a folder of CSV files",
    )
    add(
        "--vpp",
        required=True,
        action="extend",
        nargs="+",
        metavar="BUS=FILE",
        help="a bid and the bus that it connects to; the VPP is named after the file",
    )
    _folder(command)
    add(
        "--cost",
        choices=("exact", "surface"),
        default="exact",
        help="dispatch on each bid's exact cost (default), or on its surface over P and Q",
    )
    add(
        "--copies",
        action="extend",
        nargs="+",
        metavar="[NAME=]K",
        help="each --vpp, or the one with this name, stands for K such feeders (default: 1)",
    )
    add("--solver", default="highs", metavar="NAME", help="PyPSA's solver (default: highs)")


def _operate(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--bid", type=Path, required=True, metavar="FILE", help="the private bid")
    add("--schedule", type=Path, required=True, metavar="FILE", help="its award, from `dispatch`")
    add(
        "--observed",
        type=Path,
        metavar="FILE",
        help="the day as it turned out, shaped like the profiles (default: the forecast)",
    )
    _folder(command)
    add("--periods", type=int, metavar="N", help="stop after N periods (default: at the end)")
    add("--resume", type=Path, metavar="STATE", help="go on with a day that --periods stopped")
    _feeder(command)


def _run(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("study", type=Path, metavar="STUDY", help="a study.toml; the demo writes one to copy")
    _folder(command)
    add("--fresh", action="store_true", help="compute all bids, even those saved in DIR")
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="a Dask scheduler, such as tcp://127.0.0.1:8786 (default: this machine's cores)",
    )
    add = command.add_argument_group("in place of the study file's keys").add_argument
    add("--horizon", type=int, metavar="N", help="bid, dispatch and operate N periods at a time")
    add(
        "--transmission",
        type=str.lower,
        choices=("dc", "ac"),
        help="ac: each feeder sees the voltage of PyPSA's AC power flow at its bus",
    )
    add("--imbalance-penalty", type=_number, metavar="X", help="the extra price per MWh missed")


def _folder(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "-o", "--output", type=Path, required=True, metavar="DIR", help="the folder to write to"
    )


def _number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text!r} is no number. Write one such as 0.05.")
    return value


def _number_or_file(text: str) -> float | Path:
    return Path(text) if re.search(r"\.[a-zA-Z]{3,}$", text) else _number(text)


def _shares(text: str) -> list[tuple[str | None, float]]:
    """Read "0.2", "20%" or "sgen=0.2,load=3%" as pairs. A share with no key has the key None."""
    shares = []
    for part in text.split(",") if "=" in text else [text]:
        key, _, share = (piece.strip() for piece in part.rpartition("="))
        if "=" in text and not key:
            raise argparse.ArgumentTypeError(
                f"{part!r} in {text!r} names no table or element. Write it as sgen=0.2,load=0.03."
            )
        value = _number(share[:-1]) / 100 if share.endswith("%") else _number(share)
        shares.append((key or None, value))
    return shares
