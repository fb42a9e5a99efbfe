"""`vpp-pypsa bid`: from a feeder's files to its bid."""

from argparse import Namespace

from vpp_pypsa.cli.console import print_notes, wants_progress
from vpp_pypsa.cli.feeders import feeder_of_options, files_of, read_prices
from vpp_pypsa.cli.outputs import check_file
from vpp_pypsa.errors import InputError
from vpp_pypsa.methods.compute import compute_bid


def execute(arguments: Namespace) -> None:
    """Compute the bid and write it."""
    inputs = files_of(vars(arguments))
    check_file(arguments.output, inputs)
    if arguments.private is not None:
        check_file(arguments.private, [*inputs, arguments.output])
    given = {"critical": arguments.critical, "pairwise": arguments.pairwise or None}
    options = {name: value for name, value in given.items() if value is not None}
    if options and arguments.method != "scenario":
        raise InputError(
            f"--{next(iter(options))} needs --method scenario. Add that, or leave it out."
        )
    feeder = feeder_of_options(arguments)
    print_notes(feeder.notes)
    bid = compute_bid(
        feeder,
        arguments.method,
        prices=read_prices(arguments.prices, vars(arguments), feeder),
        solver=arguments.solver,
        progress=wants_progress(),
        **options,
    )
    # The private bid goes first, so that no public one exists that its owner cannot operate.
    files = {arguments.private: bid, arguments.output: bid.public() if arguments.public else bid}
    files.pop(None, None)
    for path, one in files.items():
        one.save(path)
    for path, one in files.items():
        print(f"Wrote {path}: {one!r}")
