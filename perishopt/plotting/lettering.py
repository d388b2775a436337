"""Titles, legends and labels that are measured, so that they neither overlap nor leave the figure."""

import textwrap
import warnings
from collections.abc import Sequence
from itertools import accumulate
from typing import TYPE_CHECKING, Any

from perishopt.plotting.canvas import OWN_FIGURE, figure_of, literal, printable

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

SMALL, LARGE = 8.5, 11.5  # font sizes; like every length here, in points
_GAP, _LEADER = 7.0, 14.0
_LINE = 1.25  # the height of a line over its font size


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
    width, height = axes_size(ax)
    above = headroom
    if title.strip():
        title = printable(title)
        family = _families_for(title[:1000])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # drawing will report it
            lines = wrap(title, width, LARGE, 2, family)
        ax.set_title(literal(lines), fontsize=LARGE, family=family, loc="left", pad=headroom + _GAP, y=1.0)
        above += (lines.count("\n") + 1) * LARGE * _LINE
    below = _legend(ax, legend, width) if legend else 0.0
    figure = figure_of(ax)
    if figure.get_label() == OWN_FIGURE:
        figure.set_figheight(figure.get_figheight() + (above + below) / 72)
    elif figure.get_layout_engine() is None:
        # Nothing else will make room, so the lettering takes it from these axes and not from their neighbours.
        box, cut = ax.get_position(), min(1.0, 0.7 * height / max(above + below, 1.0)) / height
        ax.set_position(
            (box.x0, box.y0 + box.height * below * cut, box.width, box.height * (1 - (above + below) * cut))
        )


def _legend(ax: "Axes", entries: Sequence[tuple["Artist", str]], width: float) -> float:
    """Returns its height."""
    from matplotlib.transforms import ScaledTranslation

    figure, handle = figure_of(ax), 4.2 * SMALL
    labels = [wrap(label, width - handle, SMALL, 5) for _, label in entries]
    widest = max(text_width(label, SMALL) for label in labels) + handle + 2 * SMALL
    ticks_and_label = ax.xaxis.get_tightbbox()
    drop = (ax.bbox.y0 - ticks_and_label.y0) / figure.dpi if ticks_and_label else 0.0
    legend = ax.legend(
        [artist for artist, _ in entries],
        [literal(label) for label in labels],
        loc="upper left",
        bbox_to_anchor=(0, 0),
        bbox_transform=ax.transAxes + ScaledTranslation(0, -drop - _GAP / 72, figure.dpi_scale_trans),
        ncols=max(1, min(len(labels), int(width // widest))),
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


def label_above(ax: "Axes", marks: Sequence[tuple[float, str, dict[str, Any]]]) -> float:
    """Label places on the x axis in a row over the axes, each tied to its place by a line.

    A mark is its x, its words and its style. Returns the height of the row.
    """
    from matplotlib.transforms import ScaledTranslation

    marks = sorted(marks, key=lambda mark: mark[0])
    width, _ = axes_size(ax)
    labels = [words.replace(" ", "\n") for _, words, _ in marks]
    sizes = [text_width(label, SMALL) + _GAP for label in labels]
    upright = sum(sizes) > width
    if upright:
        labels, sizes = [words for _, words, _ in marks], [SMALL * _LINE + 2] * len(marks)
    left, right = ax.get_xlim()
    centres = spread([(x - left) / (right - left) * width for x, _, _ in marks], sizes, width)
    row = ax.transAxes + ScaledTranslation(0, _LEADER / 72, figure_of(ax).dpi_scale_trans)
    for (x, _, style), label, centre in zip(marks, labels, centres, strict=True):
        ax.annotate(
            label,
            xy=(x, 1),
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
                "color": style["color"],
            },
            **style,
        )
    lines = max(label.count("\n") + 1 for label in labels)
    return _LEADER + (max(text_width(label, SMALL) for label in labels) if upright else lines * SMALL * _LINE)


def plain(ax: "Axes", xlabel: str, ylabel: str) -> None:
    """Label the axes, and take the frame and any offset off them."""
    from matplotlib.ticker import FuncFormatter, NullFormatter

    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value + 0.0:.10g}"))
        axis.set_minor_formatter(NullFormatter())
