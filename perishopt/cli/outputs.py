"""The `--plot` and `--report` options."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from perishopt.cli.common import note
from perishopt.instances.errors import InstanceError
from perishopt.plotting.canvas import blank, figure_of, image_format, save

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
        image_format(plot)
        check_writable(plot, sources)
    if report:
        if report.suffix.lower() not in (".html", ".htm"):
            raise InstanceError(f"{report}: a report is a web page. End its name with .html.")
        check_writable(report, sources)


def check_writable(path: Path, sources: Sequence[str | os.PathLike[str]] = ()) -> None:
    """Refuse a path that cannot be written, or that is one of the inputs."""
    if os.path.isdir(path):
        raise InstanceError(f"{path}: is a folder. Give the name of a file.")
    if not os.path.isdir(path.parent):
        raise InstanceError(f"{path}: the folder {path.parent} does not exist. Create it, or choose another path.")
    if not os.access(path.parent, os.W_OK | os.X_OK):
        raise InstanceError(f"{path}: the folder {path.parent} cannot be written to. Choose another path.")
    if os.path.exists(path) and any(os.path.exists(source) and os.path.samefile(source, path) for source in sources):
        raise InstanceError(f"{path}: is the input, and would be overwritten. Choose another path.")


def write_outputs(
    result: "Result", plot: Path | None, report: Path | None, comparison: "Comparison | None" = None
) -> None:
    """The plot shows the stock; with a comparison, it shows the objective and the closed forms' policies."""
    if plot and result.status != "optimal":
        note(f"warning: {plot} is not written, since there is no optimum to draw.")
    elif plot and comparison is not None:
        from perishopt.plotting.cost import plot_cost

        save(figure_of(plot_cost(result, comparison, None, blank(), result.instance.name, {})), plot)
    elif plot:
        save(figure_of(result.plot_stock(blank())), plot)
    if report:
        from perishopt.reporting.report import write_report

        write_report(result, report, comparison, {})
