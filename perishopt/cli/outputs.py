"""The `--plot` and `--report` options."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from perishopt.cli.common import note
from perishopt.instances.errors import InstanceError
from perishopt.instances.files.text import check_output

if TYPE_CHECKING:
    from perishopt.comparison import Comparison
    from perishopt.results import Result

PlotOption = Annotated[
    Path | None, typer.Option("--plot", metavar="FILE", help="Draw the result in a .png, .svg or .pdf file.")
]
ReportOption = Annotated[
    Path | None, typer.Option("--report", metavar="FILE.html", help="Write a self-contained HTML report.")
]


def check_outputs(sources: Sequence[str], plot: Path | None, report: Path | None = None) -> None:
    """Refuse, before any solve, what `write_outputs` could not or should not write."""
    if (plot or report) and len(sources) > 1:
        raise InstanceError(f"{'--plot' if plot else '--report'}: shows one instance, not {len(sources)}. Give one.")
    if plot:
        from perishopt.rendering.canvas import IMAGE_ENDINGS

        check_output(plot, sources, IMAGE_ENDINGS)
    if report:
        from perishopt.rendering.page import PAGE_ENDINGS

        check_output(report, sources, PAGE_ENDINGS)


def write_outputs(
    result: "Result", plot: Path | None, report: Path | None, comparison: "Comparison | None" = None
) -> None:
    """The plot shows the stock; with a comparison, it shows the objective and the closed forms' policies."""
    if plot:
        _write_plot(result, plot, comparison)
    if report:
        from perishopt.reporting.report import write_report

        write_report(result, report, comparison, {})


def _write_plot(result: "Result", plot: Path, comparison: "Comparison | None") -> None:
    from perishopt.plotting.cost import plot_cost
    from perishopt.rendering.canvas import blank, figure_of, save

    if result.status != "optimal":
        note(f"warning: {plot} is not written, since there is no optimum to draw.")
    elif comparison is not None:
        save(figure_of(plot_cost(result, comparison, None, blank(), result.instance.name, {})), plot)
    else:
        save(figure_of(result.plot_stock(blank())), plot)
