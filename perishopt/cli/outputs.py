"""The `--plot`, `--report` and `--out` options."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from perishopt.cli.common import note
from perishopt.instances.errors import InstanceError
from perishopt.instances.files.text import check_output

if TYPE_CHECKING:
    from perishopt.comparison import Comparison
    from perishopt.instances.schema import Instance
    from perishopt.results import Result

PlotOption = Annotated[
    Path | None, typer.Option("--plot", metavar="FILE", help="Draw the result in a .png, .svg or .pdf file.")
]
ReportOption = Annotated[
    Path | None, typer.Option("--report", metavar="FILE.html", help="Write a self-contained HTML report.")
]
ContourOption = Annotated[
    tuple[str, str] | None,
    typer.Option(
        metavar="ACROSS UP",
        help="Have --plot draw the objective over two decisions. Each may have a range, as in stockout=0.2:0.9.",
    ),
]
ScheduleOption = Annotated[
    Path | None, typer.Option("--out", metavar="FILE", help="Write a calendar's schedule as .csv, .tsv or .xlsx.")
]


class Contour(NamedTuple):
    """The arguments of `Result.plot_contour`."""

    across: str
    up: str
    ranges: dict[str, list[float]]


def read_contour(words: tuple[str, str] | None, plot: Path | None, instance: "Instance") -> Contour | None:
    """Refuse, before any solve, axes that cannot be drawn."""
    if words is None:
        return None
    from perishopt.studies.ranges import parse_ends
    from perishopt.studies.surface import choose_axes

    if plot is None:
        raise InstanceError("--contour: says what --plot draws. Add --plot FILE.")
    parts = [word.partition("=") for word in words]
    across, up = (name.strip() for name, _, _ in parts)
    ranges = {name.strip(): parse_ends(name, text) for name, equals, text in parts if equals}
    choose_axes(instance, (across, up), ranges)
    return Contour(across, up, ranges)


def check_schedule(out: Path | None, instances: Sequence["Instance"], inputs: Sequence[object]) -> None:
    if out is None:
        return
    from perishopt.instances.tables import SUFFIXES

    if len(instances) > 1:
        raise InstanceError(f"--out: writes the schedule of one instance, not of {len(instances)}. Give one.")
    if not instances[0].on_calendar:
        raise InstanceError('--out: writes a schedule, and here one cycle repeats. Set horizon.clock = "calendar".')
    check_output(out, inputs, SUFFIXES)


def write_schedule(result: "Result", out: Path | None) -> None:
    if out and result.status != "optimal":
        note(f"warning: {out} is not written, since there is no schedule.")
    elif out:
        from perishopt.instances.tables import write_table
        from perishopt.simulation.schedules.tables import with_plain_dates

        write_table(with_plain_dates(result.schedule), out)


def check_outputs(
    sources: Sequence[str], plot: Path | None, report: Path | None = None, forecast: str | None = None
) -> None:
    """Refuse, before any solve, what `write_outputs` could not or should not write."""
    if (plot or report) and len(sources) > 1:
        raise InstanceError(f"{'--plot' if plot else '--report'}: shows one instance, not {len(sources)}. Give one.")
    if plot:
        from perishopt.rendering.canvas import IMAGE_ENDINGS

        check_output(plot, [*sources, forecast], IMAGE_ENDINGS)
    if report:
        from perishopt.rendering.page import PAGE_ENDINGS

        check_output(report, [*sources, forecast], PAGE_ENDINGS)


def write_outputs(
    result: "Result",
    plot: Path | None,
    report: Path | None,
    comparison: "Comparison | None" = None,
    contour: Contour | None = None,
) -> None:
    """The plot shows the stock, unless there is a comparison or a contour to show."""
    if plot:
        _write_plot(result, plot, comparison, contour)
    if report:
        from perishopt.reporting.report import write_report

        write_report(result, report, comparison, {})


def _write_plot(result: "Result", plot: Path, comparison: "Comparison | None", contour: Contour | None) -> None:
    from perishopt.plotting.cost import plot_cost
    from perishopt.rendering.canvas import blank, figure_of, save

    if result.status != "optimal":
        note(f"warning: {plot} is not written, since there is no optimum to draw.")
    elif contour is not None:
        save(figure_of(result.plot_contour(contour.across, contour.up, blank(), ranges=contour.ranges)), plot)
    elif comparison is not None:
        save(figure_of(plot_cost(result, comparison, None, blank(), result.instance.name, {})), plot)
    else:
        save(figure_of(result.plot_stock(blank())), plot)
