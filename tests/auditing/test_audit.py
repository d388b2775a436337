"""The audit against figures from a separate recomputation of the papers."""

import json
import re

import pytest
from audit_tables import computed_parts, split

import perishopt
from perishopt.auditing import verdicts
from perishopt.auditing.printed import paper_data, prints_as

NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)")


def to_the_digits(text):
    return pytest.approx(float(text), abs=0.5 * 10.0 ** -len(text.partition(".")[2]))


def check_figures(audit):
    table = audit.table.set_index(["paper", "where", "figure"])
    for *key, formula, exact, verdict in [
        ("weibull3", "Example 4.1", "R", "4106.27", None, "reproduced"),
        ("weibull3", "Example 4.2", "R", "1465.51", None, "reproduced"),
        ("weibull3", "Example 4.1", "TAC", "31825.24", "32911.28", "not reproduced"),
        ("weibull3", "Example 4.2", "TAC", "14208.08", "14231.94", "not reproduced"),
        ("weibull3", "Example 4.1", "t1", "0.83196", None, "not optimal"),
        ("weibull3", "Example 4.2", "t1", "0.42568", None, "not optimal"),
        ("weibull3", "Example 4.2", "t2", "0.01664", None, "not optimal"),
        ("verma", "Example", "t1", "0.838627", None, "reproduced"),
        ("verma", "Example", "S", "10.789", None, "reproduced"),
        ("verma", "Example", "Q", "13.057", None, "reproduced"),
        ("verma", "Example", "C", "17.8130", None, "not reproduced"),
        ("khatri-gothi", "Example", "t1", "0.95565142", None, "reproduced"),
        ("khatri-gothi", "Example", "t2", "3.33679369", None, "reproduced"),
        ("khatri-gothi", "Example", "TC", "77.96843", "81.9224", "reproduced"),
        ("yadav", "Table 1: own warehouse, case 2", "cost", "173.48", "173.4836", "not feasible"),
    ]:
        row = table.loc[tuple(key)]
        assert (row.formula, row.verdict) == (to_the_digits(formula), verdict), key
        assert exact is None or row.exact == to_the_digits(exact), key


def check_khatri_gothi_table(audit):
    cells = audit.table.query("paper == 'khatri-gothi' and where != 'Example' and figure in ('t1', 't2', 'TC')")
    assert len(cells) == 180
    (missed,) = cells.query("verdict != 'reproduced'").itertuples()
    assert (missed.where, missed.figure) == ("Table 1: r -10%", "TC")
    assert "last digit" in missed.reason
    assert set(cells.policy_verdict) == {"not feasible"}


def check_findings(audit):
    found = {finding.topic: finding.values for finding in audit.findings}
    for topic, values in {
        "Example 4.1: the formula's own optimum": {"cost": "19314.39", "t2": "0.000000000000", "exact": "20910.65"},
        "Example 4.2: the formula's own optimum": {"cost": "12902.07", "exact": "12905.60"},
        "Example 4.1: a negative hazard": {"purchase": "20000", "exact": "19386.87", "decayed": "-127.6"},
        "Table 1": {"reproduced": "179", "cells": "180"},
        "Table 1: a negative shortage": {"rows": "2"},
        "The stock jump": {"built": "1.168", "needed": "3.651", "optimum": "81.9224"},
        "Cost per unit time": {"optimum": "17.9703"},
        "The optimal cost": {"cost": "17.8130", "exact": "17.8136"},
        "Table 1: own warehouse, case 2: ordering cost": {"ordering": "169.55"},
        "Table 2: own warehouse, case 2: ordering cost": {"ordering": "218.31"},
        "Table 2: rented warehouse, case 1: the paper's reading": {"cost": "62447"},
        "Table 2: rented warehouse, case 2: the paper's reading": {"cost": "541.9"},
        "The own warehouse's capacity": {"over": "39", "rows": "39"},
        "Linearised demand": {"case_1": "407.44", "case_2": "462.9"},
        "Example 1: which warehouses": {"own": "173.4836", "both": "174.5713", "rented": "173.8009"},
        "Example 2: which warehouses": {"own": "1113.6882", "both": "850.5266", "rented": "887.4431"},
    }.items():
        assert {name: found[topic][name] for name in values} == {n: to_the_digits(v) for n, v in values.items()}, topic
    hazards, stocks = found["Eq. 2: another hazard"], found["Eqs. 2 and 5: no order quantity"]
    assert hazards["implied"] == pytest.approx(hazards["beta_over_t"])
    assert stocks["earlier"] / stocks["early"] == pytest.approx(100**1.5, rel=1e-3)
    for topic, name in (("No decay", "cost"), ("Goyal's model, credit-eoq", "formula")):
        assert found[topic][name] == pytest.approx(found[topic]["exact"], rel=1e-9)


def check_coverage(audit):
    counts = {"weibull3": 2 * 4, "khatri-gothi": 3 + 60 * 4, "verma": 4, "yadav": 4 * 4 + 7 * 5 + 32 * 7}
    assert audit.table.paper.value_counts().to_dict() == counts
    assert audit.table.notna().all(axis=None)
    assert all(audit.table.reason)
    assert all(policy.regret > 0 for policy in audit.policies if policy.verdict == "not optimal")
    assert len(json.loads(json.dumps(audit.to_dict(), allow_nan=False))["figures"]) == sum(counts.values())


def check_docs(audit):
    for page, part in computed_parts(audit).items():
        shown, computed = NUMBER.split(split(page)[1]), NUMBER.split(part)
        advice = f"{page.name} is out of date: run `python tests/audit_tables.py`"
        assert shown[::2] == computed[::2], advice
        assert [*map(float, shown[1::2])] == pytest.approx([*map(float, computed[1::2])], rel=1e-5, abs=1e-9), advice


@pytest.mark.slow
def test_the_whole_audit():
    """One test, so that parallel workers do not each repeat its hundred solves."""
    audit = perishopt.audit()
    for check in (check_figures, check_khatri_gothi_table, check_findings, check_coverage, check_docs):
        check(audit)


def test_a_verdict_follows_the_printed_figure(monkeypatch):
    data = paper_data("verma")
    data["printed"]["Example"] |= {"t1": "0.700", "S": "8.842"}
    monkeypatch.setattr(verdicts, "paper_data", lambda paper: data)
    audited = perishopt.audit("verma")
    assert [figure.verdict for figure in audited.figures] == ["not optimal", "reproduced", *["not reproduced"] * 2]
    assert audited.policies[0].verdict == "not optimal"


@pytest.mark.parametrize(
    ("value", "printed", "rounded", "truncated"),
    [
        (1465.51, "1465", False, True),
        (1464.6, "1465", True, True),
        (1466.01, "1465", False, False),
        (-0.129, "-0.12", False, True),
        (0.129, "-0.12", False, False),
        (1.504, "1.50", True, True),
        (1.54, "1.50", False, False),
    ],
)
def test_prints_as(value, printed, rounded, truncated):
    assert (prints_as(value, printed), prints_as(value, printed, truncates=True)) == (rounded, truncated)


def test_command(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "log-gamma-ramp").write_text("a user's file with the name of the paper's instance")
    ran = command("audit", "verma", "--json")
    assert ran.code == 0
    assert json.loads(ran.out)["counts"]["figures"]["reproduced"] == 3
    assert "No printed figures" in command("audit", "singh-panda").out
    refused = command("audit", "vermer")
    assert (refused.code, "Did you mean 'verma'?" in refused.err) == (2, True)
