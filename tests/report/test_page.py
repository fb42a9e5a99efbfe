"""report.html, opened as a local file in headless Chromium."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import vpp_pypsa as vpp
from tests.cli.small import PRICES, forecast, import_mw, small_net, small_network
from vpp_pypsa.report import page as page_module
from vpp_pypsa.report.folder import write_results
from vpp_pypsa.report.limits import Limits

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
NAMES = ["=1+1 <img src=x onerror=alert(1)>", "</script>'\"{{ 7*7 }} $x^$ 北"]
TITLE = "</title><b>R&D"
BUS = "<i>Bus"
CURRENCY = "<i>$^${x}"
BILL_AT_REST = np.dot(PRICES, import_mw([0, 0, 0]))  # of one site

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium on the PATH")


@pytest.fixture(scope="module")
def result():
    """One site whose errors a dc bid cannot balance, and one with nothing to offer."""
    fixed = small_net()
    fixed.sgen["controllable"] = False
    feeders = (
        vpp.read_feeder(
            small_net(), forecast().tz_localize("UTC"), uncertainty=0.5, tolerance_mw=0.02
        ),
        vpp.read_feeder(fixed, forecast().tz_localize("Europe/Berlin")),
    )
    sites = [vpp.Site(name, BUS, feeder) for name, feeder in zip(NAMES, feeders, strict=True)]
    options = {"methods": ("robust", "dc"), "realisations": 2, "samples": 0}
    with ThreadPoolExecutor(1) as executor:  # new processes would take longer than the work
        return vpp.compare(small_network(BUS), sites, executor=executor, **options)


@pytest.fixture(scope="module")
def folder(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("report")
    write_results(result, TITLE, path, currency=CURRENCY)
    return path


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


@pytest.fixture
def page(browser, folder, tmp_path):
    """The page, away from its folder and offline. Any error or further request fails the test."""
    address = shutil.copy(folder / "report.html", tmp_path / "alone.html").as_uri()
    page, events = browser.new_page(offline=True), []
    page.on("request", lambda request: events.append(request.url))
    for kind in ("console", "pageerror", "dialog"):
        page.on(kind, lambda event: events.append(event))
    page.goto(address)
    yield page
    page.close()
    assert events == [address]


def test_the_first_screen_holds_the_answer(page, result):
    for method, card in zip(result.studies, page.locator(".finding").all(), strict=True):
        saving, at_rest = result.studies[method].summary["saving"].sum(), 2 * BILL_AT_REST
        title, money, share = card.inner_text().split("\n\n")[:3]
        assert title == {"robust": "The robust bid earns", "dc": "The DC region promises"}[method]
        assert money.endswith(f" {CURRENCY}")
        assert float(money.split()[0]) == pytest.approx(saving, rel=0.01)
        assert float(share.split(" % ")[0]) == pytest.approx(100 * saving / at_rest, rel=0.03)
    assert page.locator(".verdict").all_inner_texts() == ["Delivered", "Not delivered"]
    assert "the tolerance on P by 0." in page.locator(".finding li").first.inner_text()
    assert "2 sampled outcomes" in page.inner_text("#answer")
    assert "the tolerance on P" in page.inner_text("#limits")
    box = page.locator(".cards").bounding_box()
    assert box["y"] + box["height"] < page.viewport_size["height"]
    sections = page.locator("section").evaluate_all("all => all.map(one => one.id)")
    assert sections[:5] == ["answer", "comparison", "bottlenecks", "regions", "schedules"]


def test_the_systems_cost_without_vpps_stands_beside_each_methods(page):
    rows = [row.split("\t") for row in page.locator("#comparison tbody tr").all_inner_texts()]
    assert [row[0] for row in rows] == ["no VPPs", "robust", "dc"]
    without = 30 * sum(PRICES) + 2 * BILL_AT_REST
    assert float(rows[0][1].replace(",", "")) == pytest.approx(without, abs=1)
    assert float(rows[1][1].replace(",", "")) + float(rows[1][2]) == pytest.approx(without, abs=1)


def test_the_slider_moves_its_own_site_through_the_day(page, result):
    site, other = page.locator("#site0"), page.locator("#site1 output").inner_text()
    schedule, pictures = result.studies["robust"].schedules[NAMES[0]], set()
    for period, key in enumerate(["Home", "ArrowRight", "ArrowRight"]):
        site.locator("input").press(key)
        reading = f"{11 + period}:00: P {schedule.p_mw.iloc[period]:.4f} MW"
        assert site.locator("output").inner_text().startswith(reading)
        layers = site.locator("[data-period]:visible")
        assert set(layers.evaluate_all("all => all.map(g => +g.dataset.period)")) == {period}
        pictures.add(site.locator("svg").first.screenshot())
    assert len(pictures) == 3
    assert page.locator("#site1 output").inner_text() == other


def test_names_stay_text(page, folder):
    assert page.title() == page.inner_text("h1") == TITLE
    assert page.locator("#regions h3").all_inner_texts() == [f"{n} at {BUS}" for n in NAMES]
    assert page.locator("img, i").count() == 0
    for name in ("sites", "periods", "schedules"):
        assert set(pd.read_csv(folder / f"{name}.csv")["site"]) == {f"'{NAMES[0]}", NAMES[1]}
    assert pd.read_csv(folder / "bottlenecks.csv")["site"].tolist() == [f"'{NAMES[0]}"]
    assert len(list(folder.glob("schedules/*.json"))) == 4


def test_the_pictures_share_no_id(page):
    ids = page.locator("[id]").evaluate_all("all => all.map(one => one.id)")
    assert len(ids) == len(set(ids))


def test_the_page_fits_a_phone(page):
    page.set_viewport_size({"width": 375, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 375


def test_a_large_study_draws_the_sites_that_save_most_and_says_so(result, monkeypatch):
    monkeypatch.setattr(page_module, "SITES_DRAWN", 1)
    (site,) = page_module.sites_drawn(result.studies["robust"])
    assert site.name == NAMES[0]
    html = page_module.render(result, "", {site.name: Limits("", [])}, "EUR")
    assert html.count('type="range"') == 1
    assert "the other 1" in html


def test_sites_in_different_time_zones_all_get_the_prices(folder):
    assert pd.read_csv(folder / "schedules.csv")["price"].tolist() == pytest.approx(PRICES * 4)
