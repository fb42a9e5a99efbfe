"""Loading a pandapower net from a file, without running any code that the file names."""

import json
import os
import re
import warnings
from typing import Any

import pandapower as pp
import pandas as pd

from vpp_pypsa.errors import InputError
from vpp_pypsa.files import PathLike
from vpp_pypsa.read.files import netjson
from vpp_pypsa.read.files.filetypes import decode, is_workbook, read_bytes
from vpp_pypsa.read.files.netexcel import build_net, read_sheets
from vpp_pypsa.read.files.netformat import upgrade
from vpp_pypsa.read.limits import check_size

_WRITERS = "Give a file that pandapower.to_json or pandapower.to_excel wrote"


def as_net(net: Any) -> pp.pandapowerNet:
    """A net that was given as itself or as a path."""
    if isinstance(net, str | os.PathLike):
        return load_net(net)
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(
            f"net is a {type(net).__name__}. Give a pandapower net, or the path of its JSON or "
            "Excel file."
        )
    return net


def load_net(path: PathLike) -> pp.pandapowerNet:
    """Load a net from pandapower's JSON or Excel format. Pickles are refused."""
    data, source = read_bytes(path, "a pandapower net"), str(path)
    content = read_sheets(data, source) if is_workbook(data) else decode(data, source)
    try:
        with warnings.catch_warnings():
            # What pandapower's converters and pandas have to tell each other is not for the user.
            warnings.simplefilter("ignore")
            net = _from_json(content) if isinstance(content, str) else build_net(content)
            check_size(len(net.bus), "buses", "it")
            upgrade(net, edited=not isinstance(content, str))
    except InputError as error:
        raise InputError(f"Cannot load a net from {source}: {str(error).rstrip('.')}.") from None
    except Exception as error:  # any error of pandas or pandapower
        # A workbook that could be opened is whole, but pandapower's JSON has only one layout.
        state = "it is damaged" if isinstance(content, str) else "its sheets are not pandapower's"
        raise InputError(
            f"Cannot load a net from {source}: {state} ({type(error).__name__}: "
            f"{str(error)[:200]}). Save it again with pandapower."
        ) from error
    return net


def _from_json(text: str) -> pp.pandapowerNet:
    if not text.lstrip().startswith(("{", "[")):
        raise InputError(f"it is neither JSON nor a workbook. {_WRITERS}, without encryption")
    try:
        net = netjson.loads(text)
    except json.JSONDecodeError as error:
        if error.doc is not text:
            raise
        ended = "Unterminated" in error.msg or not re.search(r'[}\]",]', text[error.pos :])
        state = "it is cut off, as its JSON ends early" if ended else "its JSON is damaged"
        raise InputError(
            f"{state} (line {error.lineno}, column {error.colno}). Save or copy it again"
        ) from None
    if type(net) is dict and isinstance(net.get("bus"), pd.DataFrame):
        return netjson.net_of(net)  # before version 2.1, the net itself was not marked
    if not isinstance(net, pp.pandapowerNet):
        stated = net.get("format") if isinstance(net, dict) else None
        kind = f"a file of the kind {stated[:50]!r}" if isinstance(stated, str) else "JSON"
        raise InputError(f"it is {kind}, but no pandapower net. {_WRITERS}")
    return net
