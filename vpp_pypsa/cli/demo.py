"""`vpp-pypsa demo`: write a study's input files, and run it."""

from argparse import Namespace

from vpp_pypsa.cli.outputs import check_folder


def execute(arguments: Namespace) -> None:
    """Run the demo into its folder."""
    check_folder(arguments.output)
    print(
        "Two pandapower feeders, one of them residential, bid a day into the congested IEEE\n"
        "24-bus system in PyPSA. "
        "Their schedules are then replayed in AC, with the worst\n"
        "forecast errors.\n",
        flush=True,
    )
    # These take seconds to load, so the greeting comes first.
    from vpp_pypsa.cli.run import run
    from vpp_pypsa.cli.studyfile import read_study
    from vpp_pypsa.demo.named import write_inputs

    path = write_inputs(arguments.output / "inputs")
    run(read_study(path), arguments.output, arguments.verbose)
    print(f"The inputs are in {path.parent}: copy that folder to start a study of your own.")
