"""Stress the promise on seeded random feeders: `python -m tests.stress --help`."""

import argparse
import sys
from collections import Counter
from itertools import count

from tests.stress.trial import trial


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.stress", description=__doc__)
    parser.add_argument("--feeders", type=int, default=200, help="go on until so many have a bid")
    parser.add_argument("--flows", type=int, default=250, help="AC power flows for each feeder")
    parser.add_argument("--seeds", help="only these, such as 7 or 0-19 or 3,40-49")
    options = parser.parse_args()
    outcomes = []
    for seed in seeds_in(options.seeds) if options.seeds else count():
        one = trial(seed, options.flows)
        outcomes.append(one)
        result = f"FAULT {one.fault}" if one.fault else one.refusal or f"{one.flows} flows hold"
        print(f"seed {seed} ({one.cpu_s} s): {result}", flush=True)
        if not options.seeds and sum(each.has_bid for each in outcomes) >= options.feeders:
            break
    print(summary(outcomes))
    return any(one.fault for one in outcomes)


def seeds_in(text):
    ranges = [[int(end) for end in part.split("-")] for part in text.split(",")]
    return [seed for ends in ranges for seed in range(ends[0], ends[-1] + 1)]


def summary(outcomes):
    bids = [one for one in outcomes if one.has_bid]
    refusals = Counter(one.kind_of_refusal for one in outcomes if one.refusal)
    tags = Counter(tag for one in bids for tag in one.tags)
    faults = [one.seed for one in outcomes if one.fault]
    return "\n".join(
        [
            f"\n{len(outcomes)} feeders, of which {len(bids)} have a bid. Those hold:",
            *(f"{number:6} {tag}" for tag, number in sorted(tags.items())),
            f"{refusals.total()} were refused:",
            *(f"{number:6} {kind} ..." for kind, number in refusals.most_common()),
            f"{sum(one.days for one in bids)} days, {sum(one.flows for one in bids)} AC power "
            f"flows, {sum(one.cpu_s for one in outcomes) / 60:.1f} CPU-minutes.",
            f"Faults in the seeds {faults}." if faults else "No fault.",
        ]
    )


if __name__ == "__main__":
    sys.exit(main())
