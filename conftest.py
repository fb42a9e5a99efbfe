"""What the tests and the docstrings' examples share."""

import os
import sys

import pytest

os.environ["MPLBACKEND"] = "Agg"  # no window opens, also in the scripts that tests start


@pytest.fixture(autouse=True)
def _tidy_doctests(request, tmp_path_factory):
    """An example writes its files to a folder of its own, and leaves no figure open."""
    if not isinstance(request.node, pytest.DoctestItem):
        yield
        return
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("doctest"))
        yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
