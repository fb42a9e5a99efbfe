"""The connection to a Dask cluster."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from vpp_pypsa.cli.console import complain
from vpp_pypsa.errors import InputError, VppError

CONNECT_SECONDS = 10  # a scheduler that runs answers at once; Dask would wait for half a minute


@contextmanager
def executor_at(address: str | None) -> Iterator[Executor | None]:
    """The cluster's executor, or None for this machine's cores."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
        from distributed.comm import get_address_host_port
    except ImportError as error:
        raise VppError(
            "--scheduler needs Dask. Install vpp-pypsa with its extra [dask], here and on the "
            "workers."
        ) from error
    try:
        # A client that fails on the form of its address hangs when Python exits.
        host, port = get_address_host_port(address)
        if not host or not 0 < port < 2**16:
            raise ValueError(address)
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"--scheduler is {address!r}, which is no address. Write it as tcp://127.0.0.1:8786."
        ) from error
    except OSError as error:
        raise VppError(
            f"No Dask scheduler answered at {address} within {CONNECT_SECONDS} s. Start one "
            "with `dask scheduler`, or leave out --scheduler to use this machine."
        ) from error
    with client:
        if not client.nthreads():
            complain(f"waiting for a worker to join: dask worker {address}")
        yield client.get_executor()
