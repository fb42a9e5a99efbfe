"""The manual says what the product does: its snippets run, and it names all that is public."""

import copy
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import vpp_pypsa as vpp
from docs.notebook import cells
from vpp_pypsa.demo.case33bw import day_case
from vpp_pypsa.demo.transmission import transmission_case

DOCS = Path(__file__).parents[2] / "docs"
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.S | re.M)
PAGES = {
    page.stem: code
    for page in sorted(DOCS.glob("*.md"))
    if page.stem != "tutorial" and (code := SNIPPET.findall(page.read_text(encoding="utf-8")))
}


@pytest.fixture(scope="module")
def readme():
    """What the README's example defines, before the VPP is added. The pages go on from there."""
    net, forecast = day_case()
    feeder = vpp.read_feeder(net, forecast, uncertainty=0.2, tolerance_mw=0.05)
    bid = vpp.compute_bid(feeder)
    prices = pd.Series(50 + 30 * np.sin(np.arange(24) / 2), bid.snapshots)
    return {
        "net": net,
        "forecast": forecast,
        "feeder": feeder,
        "bid": bid,
        "n": transmission_case(bid.snapshots),
        "prices": prices,
        "schedule": bid.respond(prices),
        "sites": [vpp.Site("north", "Bus 5", feeder, bid)],
    }


@pytest.mark.parametrize("page", PAGES)
def test_a_pages_snippets_run_from_top_to_bottom(page, readme, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    readme["bid"].public().save("north.json")  # as `vpp-pypsa bid` leaves it
    changeable = {name: copy.deepcopy(readme[name]) for name in ("net", "forecast", "n")}
    names = {"vpp": vpp, "np": np, "pd": pd, **readme, **changeable}
    try:
        for code in PAGES[page]:
            exec(code, names)
    finally:
        pyplot.close("all")


def test_the_tutorials_page_is_its_script():
    page = (DOCS / "tutorial.md").read_text(encoding="utf-8")
    stale = [text for _, text in cells() if text not in page]
    assert not stale, "Run make tutorial."


def test_the_api_page_has_every_public_name():
    page = (DOCS / "api.md").read_text(encoding="utf-8")
    assert set(vpp.__all__) - set(re.findall(r"`(\w+)", page)) == set()
