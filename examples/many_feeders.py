"""Bid for several feeders on all cores, and keep the bids even if one feeder fails."""

import os
from pathlib import Path

import vpp_pypsa as vpp
from vpp_pypsa.demo.case33bw import day_case

periods, shares = (2, [0.1]) if os.environ.get("VPP_QUICK") else (24, [0.1, 0.15, 0.2])
net, forecast = day_case(periods)
feeders = {f"solar-{share}": vpp.read_feeder(net, forecast, uncertainty=share) for share in shares}
feeders["too-tight"] = vpp.read_feeder(net, forecast, vm_limits=(1.0195, 1.0205))
folder = Path("bids")

try:
    # On a Dask cluster, add executor=client.get_executor().
    bids = vpp.compute_bids(feeders, on_bid=lambda name, bid: bid.save(folder / f"{name}.json"))
except vpp.BidsError as error:
    print(error)
    bids = error.bids

for name, bid in bids.items():
    print(f"{folder / name}.json: {bid}")
