"""The HTML report in a real browser, and the view that a notebook shows."""

import pytest

from perishopt import evaluate, load, solve
from perishopt.studies import profile

NAME = "<script>document.title = 'run'</script> Ä & $x$ " + "long" * 60
DESCRIPTION = '"><img src=x onerror="document.title = 1"> {{ 7 * 7 }}'


def named(name, **changes):
    return load(name).with_values({"name": NAME, "description": DESCRIPTION} | changes)


def test_the_report_in_chromium(browser_page, tmp_path, monkeypatch, reference):
    monkeypatch.setattr(profile, "_POINTS", 5)
    path, page, requests, complaints = tmp_path / "report.html", browser_page, [], []
    solve(named("eoq-backorders")).write_report(path)
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.goto(path.as_uri())

    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    assert complaints == []
    assert page.title() == page.inner_text("h1") == NAME
    assert page.locator("main > p").first.inner_text() == DESCRIPTION
    assert page.locator("script").count() == 0
    headings = ["Policy", "Cases", "Closed forms", "Sensitivity", "Check", "Model", "Inputs"]
    assert page.locator("h2").all_inner_texts() == headings
    best = page.locator("section:has(h2:text-is('Cases')) tr.marked td").last.inner_text()
    assert float(best) == pytest.approx(reference["eoq-backorders"]["objective"], rel=1e-7)
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 500)") == [True] * 3
    for width in (1200, 375):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_a_report_with_no_optimum_says_why(command, tmp_path):
    path = tmp_path / "report.html"
    assert command("solve", "eoq", "--set", "costs.holding=0", "--report", path).code == 1
    assert "Unbounded. The objective keeps improving" in path.read_text()
    assert "[costs]" in path.read_text()


def test_a_report_never_replaces_its_input(command, tmp_path):
    path = tmp_path / "instance.html"
    path.write_text(text := command("show", "eoq").out)
    assert command("solve", path, "--report", path).code == 2
    assert path.read_text() == text


def test_notebook_views():
    instance = named("eoq", **{"limits.capacity": 260})
    solved, priced = solve(instance)._repr_html_(), evaluate(instance, cycle_length=1)._repr_html_()
    assert "Optimal: cost per unit time 69.25." in solved  # 8 / 0.2 + 0.225 * 260 / 2
    assert "limits.capacity is 260, but the policy has 1300." in priced
    for html in (solved, priced):
        assert "&lt;script&gt;" in html
        assert "<script" not in html
        assert html.count("<img") == 1
    assert "Failed." in solve(instance, time_limit=0)._repr_html_()
