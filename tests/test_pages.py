import shutil
from pathlib import Path

import pytest
from helpers import DETAILS, HOSTILE, cli, whole_results
from playwright.sync_api import sync_playwright

FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-sync"]


@pytest.fixture(scope="module")
def browser():
    found = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if found is None:
        pytest.skip("needs Chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=found, args=FLAGS)


def opened(browser, path):
    """The page, once it is known to be self-contained, to fit a phone and to run no user's text."""
    page, trouble = browser.new_page(viewport={"width": 360, "height": 700}, offline=True), []
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("request", lambda request: trouble.append(request.url))
    page.goto(url := Path(path).absolute().as_uri())
    assert [item for item in trouble if not str(item).startswith("data:")] == [url]
    assert page.evaluate("window.hacked") is None
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    return page


def test_the_report_shows_its_tables_pictures_and_sound(browser, results):
    shutil.copytree(results, "ambibench-results")
    whole_results(HOSTILE)
    cli("report")
    page = opened(browser, "ambibench-results/report.html")
    text = page.inner_text("body")
    assert all(words in text for words in (HOSTILE, "Table 1", "Table 2", "paper: SD", "partial"))
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    page.wait_for_function("document.querySelector('audio').duration == 2.5")


def test_the_leaderboard_sorts(browser):
    whole_results(HOSTILE)
    cli("submit", "--method", HOSTILE, *DETAILS, "--notes", "<img src=x onerror='window.hacked=1'>")
    cli("leaderboard")
    page = opened(browser, "ambibench-leaderboard/index.html")
    assert (
        page.get_by_role("link", name=HOSTILE).get_attribute("href") == "https://example.org/code"
    )
    table = page.locator("table").first
    for descending in (True, False):
        table.get_by_role("button", name="white").click()
        values = [float(cell) for cell in table.locator("td:nth-child(9)").all_inner_texts()]
        assert values == sorted(values, reverse=descending)
        assert len(set(values)) > 2
