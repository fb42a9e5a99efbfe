"""The command line. Each command has a module of its name, imported only when it runs."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module

from vpp_pypsa.cli.arguments import as_options, parse
from vpp_pypsa.cli.console import complain, terminal
from vpp_pypsa.errors import InputError, VppError

__all__ = ["main"]

SUCCESS, FAILURE, BAD_INPUT = 0, 1, 2


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit code."""
    try:
        arguments = parse(argv)
    except SystemExit as stop:  # argparse has printed the help, the version or a complaint
        return int(stop.code or SUCCESS)
    try:
        with terminal(verbose=arguments.verbose):
            import_module(f"{__name__}.{arguments.command}").execute(arguments)
            sys.stdout.flush()
    except VppError as error:
        complain(f"error: {error}{as_options(str(error), arguments)}")
        return BAD_INPUT if isinstance(error, InputError) else FAILURE
    except KeyboardInterrupt:
        complain("interrupted. Every file that was written is whole.")
        return FAILURE
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILURE
    return SUCCESS
