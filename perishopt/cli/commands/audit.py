"""`perishopt audit`."""

from textwrap import wrap
from typing import TYPE_CHECKING, Annotated

import typer

from perishopt.cli.common import JsonOption, note, print_json, say, table
from perishopt.results.words import number

if TYPE_CHECKING:
    from perishopt.auditing.records import Audit, Paper


def audit(
    paper: Annotated[
        str | None,
        typer.Argument(metavar="[PAPER]", help="weibull3, khatri-gothi, verma, yadav or singh-panda; by default, all."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Recompute every figure that the papers print, and give a verdict on each."""
    from perishopt import auditing

    if paper is None:
        note("Solving the instance behind every printed policy...")
    audited = auditing.audit(paper)
    if as_json:
        print_json(audited.to_dict())
        return
    for each in audited.papers:
        say("\n".join(_section(audited, each)))
    say(audited.headline.replace(". ", ".\n"))


def _paragraph(text: str, indent: int = 2) -> list[str]:
    return wrap(text, 110, initial_indent=" " * indent, subsequent_indent=" " * indent)


def _section(audited: "Audit", paper: "Paper") -> list[str]:
    lines = [*_paragraph(f"{paper.name}: {paper.citation}", 0), *_paragraph(paper.caveat), ""]
    for policy in (policy for policy in audited.policies if policy.paper == paper.name):
        rows = [("figure", "printed", "formula", "exact", "verdict", "")]
        for figure in audited.figures:
            if (figure.paper, figure.where) == (policy.paper, policy.where):
                # The other reasons repeat the policy's, or the numbers beside them.
                reason = figure.reason if figure.verdict == "not reproduced" else ""
                digits = max(7, len(figure.printed_text))
                computed = number(figure.formula, digits), number(figure.exact, 7)
                rows.append((figure.figure, figure.printed_text, *computed, figure.verdict, reason))
        lines += _paragraph(f"{policy.where}: the policy is {policy.verdict}. {policy.reason}")
        lines += [*table(rows, "<>>><<", 4), ""]
    for finding in (finding for finding in audited.findings if finding.paper == paper.name):
        lines += [f"  {finding.topic}", *_paragraph(finding.text, 4), ""]
    return lines


def register(app: typer.Typer) -> None:
    app.command()(audit)
