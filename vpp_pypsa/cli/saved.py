"""The bids that a run has saved, and whether each still fits its inputs."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from vpp_pypsa import __version__
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.storage import load_bid
from vpp_pypsa.errors import InputError
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.files import write_text
from vpp_pypsa.report.tables import file_stems

STAMP_VERSION = 1


class SavedBids:
    """A folder of private bids. Beside each lies a stamp: a hash of its inputs and its bytes.

    A bid whose stamp is missing, unreadable or different is simply computed again.
    """

    def __init__(
        self, folder: Path, feeders: Mapping[str, Feeder], settings: Mapping[str, Any]
    ) -> None:
        """`settings` holds, for each method, all else that its bids depend on, in JSON types."""
        self._folder = folder
        self._feeders = feeders
        self._settings = settings
        self._stems = file_stems(feeders)

    def load(self, method: str) -> dict[str, Bid]:
        """The saved bids of this method that are up to date, by site."""
        bids = {}
        for name in self._feeders:
            path = self._path(name, method)
            try:
                if path.with_suffix(".stamp").read_bytes() == self._stamp(name, method).encode():
                    bids[name] = load_bid(path)
            except (OSError, InputError):
                continue
        return bids

    def save(self, name: str, bid: Bid) -> None:
        """Keep a bid that has just been computed."""
        path = self._path(name, bid.method)
        bid.save(path)
        write_text(path.with_suffix(".stamp"), self._stamp(name, bid.method))

    def _path(self, name: str, method: str) -> Path:
        return self._folder / f"{self._stems[name]}.{method}.json"

    def _stamp(self, name: str, method: str) -> str:
        inputs = [__version__, self._feeders[name].digest, method, self._settings[method]]
        digest = hashlib.sha256(json.dumps(inputs, sort_keys=True).encode())
        digest.update(self._path(name, method).read_bytes())
        return f"{STAMP_VERSION} {digest.hexdigest()}\n"
