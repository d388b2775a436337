"""The computed parts of docs/background/audit.md and papers/. `python tests/audit_tables.py` rewrites them."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import perishopt
from perishopt.results.words import number

DOCS = Path(__file__).parents[1] / "docs" / "background"
START, END = "<!-- computed by tests/audit_tables.py -->\n", "<!-- end of the computed part -->\n"
# These sensitivity tables are counted, not listed.
LONG_TABLES = {"khatri-gothi": "Table 1", "yadav": "Table 3"}


def markdown(header, rows):
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows]) + "\n"


def of_paper(audit, name):
    parts = ("figures", "policies", "findings")
    return replace(audit, **{part: tuple(row for row in getattr(audit, part) if row.paper == name) for part in parts})


def tally(rows):
    return ", ".join(f"{count} {verdict}" for verdict, count in Counter(row.verdict for row in rows).most_common())


def figure_row(figure):
    formula = number(figure.formula, max(7, len(figure.printed_text)))
    return figure.where, figure.figure, figure.printed_text, formula, number(figure.exact, 7), figure.verdict


def paper_part(audit, paper):
    audit, long = of_paper(audit, paper.name), LONG_TABLES.get(paper.name)

    def listed(row):
        return not (long and row.where.startswith(long))

    parts = [f"{paper.caveat}\n"]
    if audit.figures:
        policies = [(row.where, row.verdict, row.reason) for row in audit.policies if listed(row)]
        figures = [figure_row(row) for row in audit.figures if listed(row) or row.verdict == "not reproduced"]
        parts.append(markdown(["Printed policy", "Verdict", "Reason"], policies))
        parts.append(markdown(["Where", "Figure", "Printed", "Formula", "Exact", "Verdict"], figures))
    if long:
        cells = [row for row in audit.figures if not listed(row)]
        columns = dict.fromkeys(cell.figure for cell in cells)
        counts = [(column, tally(cell for cell in cells if cell.figure == column)) for column in columns]
        counts.append(("the policies", tally(row for row in audit.policies if not listed(row))))
        parts.append(f"`perishopt audit {paper.name}` lists every cell of {long}. In sum:\n")
        parts.append(markdown([long, "Verdicts"], counts))
    parts.append(markdown(["Finding", "Computed"], [(row.topic, row.text) for row in audit.findings]))
    return "\n".join(parts)


def summary_part(audit):
    named = [(f"[{paper.name}](papers/{paper.name}.md)", of_paper(audit, paper.name)) for paper in audit.papers]
    rows = [(name, tally(part.figures) or "none", tally(part.policies) or "none") for name, part in named]
    return f"{audit.headline}\n\n" + markdown(["Paper", "Printed figures", "Printed policies"], rows)


def computed_parts(audit):
    pages = {DOCS / "papers" / f"{paper.name}.md": paper_part(audit, paper) for paper in audit.papers}
    return {page: f"\n{part}\n" for page, part in (pages | {DOCS / "audit.md": summary_part(audit)}).items()}


def split(page):
    before, _, rest = page.read_text(encoding="utf-8").partition(START)
    part, _, after = rest.partition(END)
    return before, part, after


if __name__ == "__main__":
    for page, part in computed_parts(perishopt.audit()).items():
        before, _, after = split(page)
        page.write_text(before + START + part + END + after, encoding="utf-8")
