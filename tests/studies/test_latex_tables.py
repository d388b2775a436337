"""Studies as LaTeX: the figures are the square-root law's, and pdflatex accepts the tables whatever the names."""

import math
import shutil
import subprocess

import pandas as pd
import pytest

from perishopt import InstanceError, load, sensitivity, sweep
from perishopt.studies import latex_table

AWKWARD = r"[1] \input{x} 5% $ & # ^ ~ _ } \\ é ≤ θ"


def named():
    changes = {"name": AWKWARD, "parameters.theta": 8, "costs.order": "theta", "definitions.T": "cycle_length"}
    return load("eoq").with_values(changes | {"definitions.tiny_one": "-T/1e9"})


def cells(latex):
    rows = (line.strip().removeprefix(r"\hline ") for line in latex.splitlines() if line.endswith(r" \\"))
    return [[cell.strip() for cell in row.removesuffix(r"\\").split("&")] for row in rows]


def test_a_sensitivity_table_has_the_users_symbols_and_the_right_figures():
    header, base, lower, higher = cells(latex_table(sensitivity(named(), ["parameters.theta"], [-19, 21])))
    assert header[3:] == ["stockout", "$T$", "order quantity", "tiny one", "objective", r"change (\%)"]
    assert [row[:3] for row in (base, lower, higher)] == [
        ["base", "", ""],
        [r"$\theta$", "$-19$", "$6.48$"],
        ["", "$+21$", "$9.68$"],
    ]
    cycle = 1.1 * math.sqrt(2 * 8 / (1300 * 0.225))
    tiny = rf"$-{10 * cycle:.4f} \cdot 10^{{-10}}$"
    assert higher[4:] == [f"${cycle:.5f}$", f"${1300 * cycle:.2f}$", tiny, f"${2 * 9.68 / cycle:.5f}$", "$+10.000$"]


def test_cases_are_numbered_and_a_point_without_an_optimum_says_so():
    latex = latex_table(sweep("weibull3-a", {"costs.order": [-1, 300, 240]}))
    assert [row[-1] for row in cells(latex)] == ["case", "invalid", "1", "2"]
    assert cells(latex)[1] == ["$-1$", *["--"] * 4, "invalid"]
    assert r"Case 2: stockout \textless{} cycle end \textless{} decay onset." in latex
    with pytest.raises(InstanceError, match="expected some rows of a sweep"):
        latex_table(pd.DataFrame({"objective": [1]}))


def test_the_commands_write_the_format_that_the_ending_names(command, empty_folder):
    assert command("sweep", "eoq", "costs.order=8,32", "--out", "rows.csv").code == 0
    assert pd.read_csv("rows.csv")["order_quantity"].round(1).tolist() == [304.0, 608.1]
    refused = command("sensitivity", "eoq", "--out", "rows.pdf")
    assert (refused.code, refused.out, "Use .tex or .csv" in refused.err) == (2, "", True)


@pytest.mark.slow
def test_the_tables_compile(needs, command, empty_folder, tmp_path):
    needs(shutil.which("pdflatex"), "pdflatex")
    awkward = named().with_values({f"parameters.[{AWKWARD[3:]}]": 1300, "demand.rate": f"[{AWKWARD[3:]}]"})
    (tmp_path / "a.tex").write_text(latex_table(sensitivity(awkward)), "utf-8")
    (tmp_path / "b.tex").write_text(latex_table(sweep(awkward, {"parameters.theta": "-1:98:100"})), "utf-8")
    assert command("sensitivity", "order-linked-credit", "--steps", "-90,50", "--out", "c.tex").code == 0
    assert command("sweep", "four-periods", "costs.order=9,500", "costs.holding=1,2", "--out", "d.tex").code == 0
    inputs = "".join(rf"\input{{{name}}}" for name in "abcd")
    document = rf"\documentclass{{article}}\usepackage{{amsmath,longtable}}\begin{{document}}{inputs}\end{{document}}"
    (tmp_path / "paper.tex").write_text(document)
    arguments = ["pdflatex", "-halt-on-error", "-no-shell-escape", "paper.tex"]
    ran = subprocess.run(arguments, capture_output=True, stdin=subprocess.DEVNULL, check=False)
    assert ran.returncode == 0, ran.stdout[-800:]
