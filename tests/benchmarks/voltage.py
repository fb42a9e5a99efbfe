"""Bids with a moving supply voltage: `python -m tests.benchmarks.voltage day oberrhein`."""

import logging
import sys

import numpy as np
from pandapower.control import DiscreteTapControl

import vpp_pypsa as vpp
from networks import oberrhein as oberrhein_case
from tests.benchmarks.value import bid_bills, foresight_bills, idle_bills, price_days, value
from tests.judge import Judge, bad_days
from vpp_pypsa.demo.case33bw import day_case

DAY_TERMS = {"uncertainty": 0.2, "tolerance_mw": 0.05, "tolerance_mvar": 0.05}
DEAD_BAND = 1.0075, 1.0325  # 2.5 % around 1.02 pu


def delivered(net, feeder, bid):
    """Judge a usual and a negative day, on the forecast and at corners of the set."""
    judge, prices, (low, high) = Judge(net, feeder), price_days(feeder)[0], feeder.supply_range
    key, days = f"ext_grid.{feeder.ext_grid}.vm_pu", bad_days(feeder)
    days += [days[0].assign(**{key: high}), days[1].assign(**{key: low})]
    for schedule, own in (
        (bid.respond(prices), [None, *days[::2]]),
        (bid.respond(-prices), days[1::2]),
    ):
        for errors in own:
            judge.assert_delivered(bid, schedule, errors)
    return f"delivered in {(1 + len(days)) * len(feeder.snapshots)} power flows"


def day():
    """Against perfect foresight with the supply at its forecast."""
    net, profiles = day_case()
    plain = vpp.read_feeder(net, profiles, **DAY_TERMS)
    days = price_days(plain)
    best = foresight_bills(plain, days)
    for share in (0, 0.005, 0.01):
        supply = plain.vm_pcc * (1 - share), plain.vm_pcc * (1 + share)
        feeder = vpp.read_feeder(net, profiles, pcc_voltage=supply, **DAY_TERMS)
        try:
            bid = vpp.compute_bid(feeder)
        except vpp.InfeasibleError as refusal:
            print(f"| Day, supply ±{share:.1%} | refused: {refusal} |", flush=True)
            continue
        earned = value(feeder, bid, days, best)
        print(
            f"| Day, supply ±{share:.1%} | {earned:.1%}, {delivered(net, feeder, bid)} |",
            flush=True,
        )


def oberrhein():
    """Against perfect foresight with the supply at its forecast and the taps fixed as shipped."""
    for area in (0, 1):
        case = oberrhein_case.case(area)
        plain = case.feeder()
        days = price_days(plain)
        most = (idle_bills(plain, days) - foresight_bills(plain, days)).sum()
        for transformer in case.net.trafo.index:
            DiscreteTapControl(case.net, transformer, *DEAD_BAND)
        feeder = case.feeder(pcc_voltage=(0.96, 1.04))
        bid = vpp.compute_bid(feeder)
        earned = np.sum(idle_bills(feeder, days) - bid_bills(feeder, bid, days)) / most
        figures = f"{earned:.1%}, {delivered(case.net, feeder, bid)}"
        print(f"| oberrhein, area {area}, supply ±4% behind taps | {figures} |", flush=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parts = {part.__name__: part for part in (day, oberrhein)}
    print("| Case | Value |\n|---|---|")
    for name in sys.argv[1:] or parts:
        parts[name]()
