"""The pages of `order` and `replay`, in a real browser."""

import json

import pytest
from shops import items_of, sales_of

MARKUP = "<img src=x onerror=alert(1)> $a_b$"
pytestmark = pytest.mark.slow


@pytest.fixture
def opened(browser_page, command, empty_folder, tmp_path):
    """Run a command on a small shop and open its report. The page must fit a phone, load nothing and log nothing."""
    row = {"limits.shelf_life": 2, "costs.order": 1}
    items_of(**{MARKUP: row, "Crème": row, "Figs": row}).to_csv("items.csv", index=False)
    sales_of(**{MARKUP: [9, 14, 4] * 14, "Crème": [100, 120] * 21, "Figs": [0] * 40 + [3, 3]}).to_csv("sales.csv")
    path, requests, complaints = tmp_path / "report.html", [], []
    browser_page.on("request", lambda request: request.url.startswith("data:") or requests.append(request.url))
    for event in ("console", "pageerror", "dialog"):
        browser_page.on(event, lambda complaint: complaints.append(complaint))

    def open_report(name):
        run = command(name, "items.csv", "--sales", "sales.csv", "--json", "--report", path, "--jobs", 1)
        browser_page.goto(path.as_uri())
        return browser_page, json.loads(run.out)

    yield open_report
    for width in (1200, 375):
        browser_page.set_viewport_size({"width": width, "height": 800})
        assert browser_page.evaluate("document.documentElement.scrollWidth") <= width
    assert (requests, complaints) == ([path.as_uri()], [])


def rows_of(page, title):
    rows = page.locator("section", has=page.get_by_role("heading", name=title)).locator("tbody tr:visible")
    return [row.locator("td").all_inner_texts() for row in rows.all()]


def test_the_replay_has_the_scores_and_a_picture_of_each_item(opened):
    page, found = opened("replay")
    assert rows_of(page, "Rules") == [
        [rule, f"{own['cost']:.2f}", f"{100 * own['waste']:.1f}", f"{100 * own['fill_rate']:.1f}"]
        for rule, own in found["rules"].items()
    ]
    assert page.locator("h3").all_inner_texts() == [MARKUP, "Crème", "Figs"]
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 500)") == [True] * 4
    assert "Sales understate demand" in page.inner_text("main")
    page.get_by_label("Filter").fill("creme")
    assert [row[:2] for row in rows_of(page, "Items")] == [["Crème", rule] for rule in found["rules"]]


def test_the_order_sheet_sorts_and_says_why_an_item_is_not_ordered(opened):
    page, found = opened("order")
    assert [(row[0], float(row[1])) for row in rows_of(page, "Orders")] == [
        (item["name"], item["order"]) for item in found["items"]
    ]
    page.get_by_role("button", name="Units").click()
    rows = rows_of(page, "Orders")
    assert ([row[0] for row in rows], rows[-1][-1]) == (["Crème", MARKUP, "Figs"], "too little history")
