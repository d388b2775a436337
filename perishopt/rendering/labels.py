"""Titles, legends and labels that are measured, so that they neither overlap nor leave the figure."""

import textwrap
import warnings
from collections.abc import Sequence
from itertools import accumulate
from typing import TYPE_CHECKING, NamedTuple

from perishopt.rendering.canvas import OWN_FIGURE, figure_of, literal, printable

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

SMALL, LARGE = 8.5, 11.5  # font sizes; like every length here, in points
_GAP, _LEADER = 7.0, 12.0
_BETWEEN_AXES = 40.0  # about what Matplotlib leaves
_LINE = 1.25  # the height of a line over its font size


class Mark(NamedTuple):
    """A labelled place on the x axis."""

    x: float
    text: str
    colour: str
    italic: bool = False


def text_width(text: str, size: float, family: Sequence[str] | None = None) -> float:
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(family=family, size=size)
    return 1.04 * max(text_to_path.get_text_width_height_descent(line, font, False)[0] for line in text.split("\n"))


def axes_size(ax: "Axes") -> tuple[float, float]:
    """The width and height that the axes will have once the figure is laid out."""
    figure = figure_of(ax)
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    return ax.bbox.width * 72 / figure.dpi, ax.bbox.height * 72 / figure.dpi


def wrap(text: str, width: float, size: float, most_lines: int, family: Sequence[str] | None = None) -> str:
    text = " ".join(text[:1000].split()) or " "
    letters = min(len(text), int(width / (0.25 * size)))
    while True:
        wrapped = "\n".join(textwrap.wrap(text, max(letters, 4), max_lines=most_lines, placeholder=" …"))
        excess = text_width(wrapped or " ", size, family) / width
        if excess <= 1 or letters <= 4:
            return wrapped
        letters = min(letters - 1, int(letters / excess) + 2)


def _families_for(text: str) -> list[str]:
    """The usual fonts, then installed ones that have the letters which those lack."""
    from matplotlib import font_manager, rcParams

    def lacking(letters: set[str], path: str) -> set[str]:
        font = font_manager.get_font(path)
        return {letter for letter in letters if not font.get_char_index(ord(letter))}

    families = list(rcParams["font.family"])
    missing = lacking(set("".join(text.split())), font_manager.findfont(font_manager.FontProperties()))
    for entry in sorted(font_manager.fontManager.ttflist if missing else [], key=lambda entry: entry.name):
        if missing and entry.style == "normal" and entry.weight == 400 and "Last Resort" not in entry.name:
            still = lacking(missing, entry.fname)
            families += [entry.name] * (still != missing)
            missing = still
    return families


def finish(ax: "Axes", title: str, legend: Sequence[tuple["Artist", str]] = (), headroom: float = 0.0) -> None:
    """Put a legend below the axes, and a user's `title` above the `headroom` over them."""
    width, _ = axes_size(ax)
    _thin_ticks(ax, width)
    xlabel = wrap(ax.get_xlabel(), width, ax.xaxis.label.get_fontproperties().get_size(), 3)
    ax.set_xlabel(xlabel)
    above = headroom
    if title.strip():
        title = printable(title)
        family = _families_for(title[:1000])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # drawing will report it
            lines = wrap(title, width, LARGE, 2, family)
        ax.set_title(literal(lines), fontsize=LARGE, family=family, loc="left", pad=headroom + _GAP, y=1.0)
        above += (lines.count("\n") + 1) * LARGE * _LINE
    below = xlabel.count("\n") * LARGE + (_legend(ax, legend, width) if legend else 0.0)
    figure = figure_of(ax)
    if figure.get_label() == OWN_FIGURE:
        figure.set_figheight(figure.get_figheight() + (above + below) / 72)
    else:
        _make_room(ax, above=above, below=below)


def _thin_ticks(ax: "Axes", width: float) -> None:
    """Matplotlib spaces ticks for short numbers."""
    labels = ax.get_xticklabels()
    widest = max((text_width(label.get_text(), float(label.get_fontsize())) for label in labels), default=0.0)
    if ax.get_xscale() == "linear" and (widest + _GAP) * len(labels) > width:
        ax.locator_params(axis="x", nbins=max(1, int(width / (widest + 2 * _GAP)) - 1))


def _make_room(ax: "Axes", left: float = 0.0, above: float = 0.0, below: float = 0.0) -> None:
    """In a figure that lays nothing out, take the room for labels from these axes, not from their neighbours."""
    if figure_of(ax).get_layout_engine() is None:
        width, height = axes_size(ax)
        box, across, up = ax.get_position(), min(left / width, 0.6), 1 / max(height, (above + below) / 0.7)
        corner = (box.x0 + box.width * across, box.y0 + box.height * below * up)
        ax.set_position((*corner, box.width * (1 - across), box.height * (1 - (above + below) * up)))


def _legend(ax: "Axes", entries: Sequence[tuple["Artist", str]], width: float) -> float:
    """Returns its height."""
    from matplotlib.transforms import ScaledTranslation

    figure, handle = figure_of(ax), 4.2 * SMALL
    labels = [wrap(label, width - handle, SMALL, 5) for _, label in entries]
    in_a_row = sum(text_width(label, SMALL) + handle + SMALL for label in labels) <= width
    ticks_and_label = ax.xaxis.get_tightbbox()
    drop = (ax.bbox.y0 - ticks_and_label.y0) / figure.dpi if ticks_and_label else 0.0
    legend = ax.legend(
        [artist for artist, _ in entries],
        [literal(label) for label in labels],
        loc="upper left",
        bbox_to_anchor=(0, 0),
        bbox_transform=ax.transAxes + ScaledTranslation(0, -drop - _GAP / 72, figure.dpi_scale_trans),
        ncols=len(labels) if in_a_row else 1,
        fontsize=SMALL,
        frameon=False,
        borderaxespad=0,
        borderpad=0,
    )
    return legend.get_window_extent().height * 72 / figure.dpi + _GAP


def spread(wanted: Sequence[float], sizes: Sequence[float], length: float) -> list[float]:
    """Centres as near the ascending `wanted` ones as they can be, for things in a row from 0 to `length`."""
    from scipy.optimize import isotonic_regression

    packed = [total - size / 2 for total, size in zip(accumulate(sizes), sizes, strict=True)]
    shifts = isotonic_regression([place - least for place, least in zip(wanted, packed, strict=True)]).x
    slack = length - sum(sizes)
    return [
        least + (min(max(shift, 0.0), slack) if slack > 0 else slack / 2)
        for least, shift in zip(packed, shifts, strict=True)
    ]


def label_above(ax: "Axes", marks: Sequence[Mark]) -> float:
    """Label places on the x axis in a row over the axes, each tied to its place by a line.

    Returns the height of the row.
    """
    from matplotlib.transforms import ScaledTranslation

    marks = sorted(marks, key=lambda mark: mark.x)
    width, _ = axes_size(ax)
    labels = [mark.text.replace(" ", "\n") for mark in marks]
    sizes = [text_width(label, SMALL) + _GAP for label in labels]
    upright = sum(sizes) > width
    if upright:
        labels, sizes = [mark.text for mark in marks], [SMALL * _LINE + 2] * len(marks)
    left, right = ax.get_xlim()
    places = [(mark.x - left) / (right - left) * width for mark in marks]
    centres = spread(places, sizes, width)
    # Lines that travel far need more height, or they run into each other.
    leader = _LEADER + 0.15 * max(abs(centre - place) for centre, place in zip(centres, places, strict=True))
    row = ax.transAxes + ScaledTranslation(0, leader / 72, figure_of(ax).dpi_scale_trans)
    for mark, label, centre in zip(marks, labels, centres, strict=True):
        ax.annotate(
            literal(label),
            xy=(mark.x, 1),
            xycoords=ax.get_xaxis_transform(),
            xytext=(centre / width, 1),
            textcoords=row,
            ha="center",
            va="bottom",
            rotation=90 * upright,
            fontsize=SMALL,
            arrowprops={
                "arrowstyle": "-",
                "relpos": (0.5, 0),
                "lw": 0.7,
                "shrinkB": 0,
                "patchA": None,
                "color": mark.colour,
            },
            color=mark.colour,
            style="italic" if mark.italic else "normal",
        )
    lines = max(label.count("\n") + 1 for label in labels)
    return leader + (max(text_width(label, SMALL) for label in labels) if upright else lines * SMALL * _LINE)


def plain(ax: "Axes", xlabel: str, ylabel: str, rows: Sequence[str] = ()) -> None:
    """Label the axes, and take the frame and any offset off them. `rows` name the places 0, 1, ... up the y axis."""
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    ax.autoscale_view()
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value + 0.0:,.10g}"))
        axis.set_minor_formatter(NullFormatter())
        low, high = axis.get_view_interval()
        if axis.get_scale() == "log" and high < 500 * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    if rows:
        ax.set_yticks(range(len(rows)), [literal(row) for row in rows], fontsize=SMALL)
    if figure_of(ax).get_layout_engine() is None and (box := ax.yaxis.get_tightbbox()):
        edge, start = (pixels * 72 / figure_of(ax).dpi for pixels in (ax.bbox.x0, box.x0))
        _make_room(ax, left=max(0.0, edge - start - min(edge - _GAP, _BETWEEN_AXES)))
