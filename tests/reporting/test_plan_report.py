"""The report on a plan, in a real browser."""

import math
import re
from pathlib import Path

import pandas as pd
import pytest

MARKUP = "</td></script><script>document.title = 'run'</script><img src=x> {{ 7 * 7 }} & " + "long" * 40
# Without decay or a limit, an order is √(2 · 50 · demand / 0.1).
ITEMS = {
    "name": ["Crème 10", "Crème 9", MARKUP, "Figs"],
    "supplier": ["Valley", "Valley", "<b>Hill</b>", None],
    "demand.rate": [10, 0.081, 1000, 20],
    "decay.rate": [None, None, None, 0.05],
    "fix.cycle_length": [None, None, None, 3],
    "price.value": [None, 12, 3, None],
    "costs.purchase": [0, 0, 0, 2],
    "costs.order": 50,
    "costs.holding": 0.1,
}


@pytest.fixture
def report(command, tmp_path):
    def write(*options, code=0):
        pd.DataFrame(ITEMS).to_csv(items := tmp_path / "a&b.csv", index=False)
        assert command("plan", items, "--report", tmp_path / "plan.html", "--jobs", 1, *options).code == code
        return tmp_path / "plan.html"

    return write


def cells(page, section):
    rows = page.locator(f"section:has(h2:text-is('{section}')) tbody tr:visible")
    return rows.evaluate_all("rows => rows.map(row => [...row.cells].map(cell => cell.textContent))")


def test_the_page_loads_nothing_and_its_table_sorts_and_filters(browser_page, report):
    path, page, requests, complaints = report(), browser_page, [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", complaints.append)
    page.goto(path.as_uri())

    def names():
        return [row[1] for row in cells(page, "Orders")]

    def sorted_by(heading):
        page.get_by_role("button", name=heading).press("Enter")
        return names()

    assert page.title() == "Plan for a&b.csv"
    assert page.locator("h2").all_inner_texts() == ["Orders", "Totals", "Waste", "Suppliers"]
    assert [page.locator(tag).count() for tag in ("script", "img", "b")] == [1, 0, 0]
    assert [row[:3] for row in cells(page, "Orders")] == [
        ["<b>Hill</b>", MARKUP, "1000"],
        ["Valley", "Crème 10", "100"],
        ["Valley", "Crème 9", "9"],
        ["", "Figs", "65"],
    ]
    wasted = 20 * math.expm1(0.15) / 0.15 - 20
    assert cells(page, "Waste") == [["Figs", f"{2 * wasted:.2f}", f"{wasted:.1f}", "7.3"]]
    assert [row[:2] for row in cells(page, "Suppliers")] == [["<b>Hill</b>", "1"], ["Valley", "2"]]

    assert sorted_by("Units") == [MARKUP, "Crème 10", "Figs", "Crème 9"]
    assert sorted_by("Units") == ["Crème 9", "Figs", "Crème 10", MARKUP]
    assert sorted_by("Sell at") == ["Crème 9", MARKUP, "Crème 10", "Figs"]
    assert sorted_by("Sell at") == [MARKUP, "Crème 9", "Crème 10", "Figs"]
    assert sorted_by("Item") == [MARKUP, "Crème 9", "Crème 10", "Figs"]
    assert page.locator("th[aria-sort=ascending]").all_inner_texts() == ["Item"]
    for typed, found in [("CREME", 2), ("valley 10", 1), ("<b>", 1), (".*", 0), ("", 4)]:
        page.get_by_label("Filter").fill(typed)
        assert (len(names()), page.get_by_role("status").inner_text()) == (found, f"{found} of 4")
    for width in (1200, 375):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert (requests, complaints) == ([path.as_uri()], [])


@pytest.mark.slow
def test_what_binds_and_its_curve(browser_page, command, tmp_path):
    """One item, held to an order Q of 50: it costs 500/Q + 0.05·Q, whose slope is −0.15."""
    (items := tmp_path / "items.csv").write_text("name,demand.rate,costs.order,costs.holding\nA,10,50,0.1\n")
    path = tmp_path / "plan.html"
    command("plan", items, "--capacity", 50, "--report", path, "--plot", tmp_path / "worth.png", "--jobs", 1)
    browser_page.goto(path.as_uri())
    assert cells(browser_page, "Totals") == [["order", "10.00"], ["holding", "2.50"], ["total", "12.50"]]
    limits = [["capacity", "50", "50", "yes", "0.15"]]
    assert cells(browser_page, "What binds") == limits
    assert "The limits cost 2.5 per unit time." in browser_page.inner_text("main")
    assert browser_page.evaluate("[...document.images].map(image => image.naturalWidth > 500)") == [True]


def test_a_profit_is_totalled_as_a_profit(command, tmp_path):
    """Sales of 10 at 3, less the 5 + 5 of the economic order quantity."""
    (items := tmp_path / "items.csv").write_text(
        "name,objective,price.value,demand.rate,costs.order,costs.holding\nA,profit,3,10,50,0.1\n"
    )
    command("plan", items, "--report", path := tmp_path / "plan.html", "--jobs", 1)
    assert re.findall(r"<td[^>]*>(.*)</td>", path.read_text("utf-8").partition("Totals")[2])[:8] == (
        ["order", "-5.00", "holding", "-5.00", "revenue", "30.00", "total", "20.00"]
    )


@pytest.mark.parametrize(
    ("header", "options", "unit"),
    [
        ("demand.rate (per day),limits.shelf_life", (), "day"),
        ("demand.rate,limits.shelf_life (weeks)", (), "week"),
        ("Annual demand,limits.shelf_life", ("--set", "demand.rate=[Annual demand] / 365"), "day"),
        ("Annual demand,limits.shelf_life (weeks)", ("--set", "demand.rate=[Annual demand] / 365"), None),
        ("demand.rate,limits.shelf_life", (), None),
    ],
)
def test_the_page_names_the_unit_of_time_where_the_table_shows_it(command, tmp_path, header, options, unit):
    (items := tmp_path / "items.csv").write_text(
        f"name,supplier,{header},costs.order,costs.holding,costs.purchase,decay.rate\nA,Hill,365,90,50,0.1,1,0.01\n"
    )
    command("plan", items, "--report", path := tmp_path / "plan.html", "--capacity", 9, "--jobs", 1, *options)
    text = path.read_text("utf-8")
    assert (f"Every ({unit}s)" in text, f"per {unit}" in text, "unit time" not in text) == (bool(unit),) * 3


def test_the_page_carries_the_warnings(command, tmp_path):
    items = Path(__file__).parents[1] / "data" / "faulty-tables" / "safety-outlasts-shelf-life.csv"
    run = command("plan", items, "--report", path := tmp_path / "plan.html", "--jobs", 1)
    assert "outlasts its shelf life for 'Bun' and 'Slow'" in run.err and "Nothing is wasted" not in run.out
    assert "the stock outlasts its shelf life" in (text := path.read_text("utf-8")) and "Nothing is wasted" not in text


def test_without_a_plan_the_page_says_why(report):
    assert "Infeasible. No plan fits a capacity of 1" in report("--capacity", 1, code=1).read_text("utf-8")
