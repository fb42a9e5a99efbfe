"""What a command shows: progress, warnings and errors."""

import io
import logging
import signal
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from vpp_pypsa.errors import VppWarning

PROGRAM = "vpp-pypsa"


def complain(message: str) -> None:
    """Write one message to standard error."""
    print(f"{PROGRAM}: {message}", file=sys.stderr)


@contextmanager
def terminal(*, verbose: bool) -> Iterator[None]:
    """Show this package's warnings as sentences, and other libraries' talk only if `verbose`."""
    with ExitStack() as undo:
        undo.enter_context(warnings.catch_warnings())
        if verbose:
            logging.basicConfig(level=logging.INFO)
        else:
            undo.callback(logging.disable, logging.root.manager.disable)
            logging.disable(logging.CRITICAL)
            warnings.showwarning = _show_our_warning
        warnings.simplefilter("default", VppWarning)
        if threading.current_thread() is threading.main_thread():
            # A `kill` then cleans up as Ctrl-C does.
            before = signal.signal(signal.SIGTERM, signal.default_int_handler)
            undo.callback(signal.signal, signal.SIGTERM, before)
        if isinstance(sys.stdout, io.TextIOWrapper):
            # A name that the terminal cannot encode must not end a run that has succeeded.
            sys.stdout.reconfigure(errors="backslashreplace")
        yield


def _show_our_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    if issubclass(category, VppWarning):
        complain(f"warning: {message}")


def wants_progress() -> bool:
    """Bars show on a terminal only, where they do not fill a log."""
    return sys.stderr.isatty()


def print_notes(notes: Iterable[str]) -> None:
    """Say what was assumed or left out."""
    for note in notes:
        print(f"Note: {note}")
