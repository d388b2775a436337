"""Axes to draw on, text that stays text, and saving a figure."""

import io
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

from perishopt.instances.errors import InstanceError
from perishopt.instances.files.text import replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SIZE = (8.0, 4.0)  # inches
OWN_FIGURE = "perishopt"  # the label of a figure made here, which may grow to fit its legend
_DOTS_PER_INCH = 150
# Each format, with what keeps the time of day out of its files.
_FORMATS: dict[str, dict[str, None]] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
IMAGE_ENDINGS = tuple(f".{kind}" for kind in _FORMATS)
_UNPRINTABLE = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def blank(size: tuple[float, float] = SIZE) -> "Axes":
    """The axes of a new figure that pyplot neither shows nor keeps: for files and pages."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    FigureCanvasAgg(figure)
    return _fill(figure)


def axes(ax: "Axes | None" = None, size: tuple[float, float] | None = None) -> "Axes":
    """The caller's axes, or new ones from pyplot, so that a notebook or `show` displays them. It needs no display."""
    if ax is not None:
        if size and figure_of(ax).get_label() == OWN_FIGURE:
            figure_of(ax).set_size_inches(size)
        return ax
    from matplotlib import pyplot

    return _fill(pyplot.figure(figsize=size or SIZE, layout="constrained"))


def _fill(figure: "Figure") -> "Axes":
    figure.set_label(OWN_FIGURE)
    return figure.add_subplot()


def figure_of(ax: "Axes") -> "Figure":
    """The whole figure, also for axes in a subfigure."""
    assert ax.figure is not None
    return ax.figure.figure


def printable(text: object) -> str:
    return _UNPRINTABLE.sub(" ", str(text))


def literal(text: object) -> str:
    """`text` as Matplotlib must get it to draw it unchanged, never as mathtext."""
    return printable(text).replace("$", r"\$")


def image_format(path: str | os.PathLike[str]) -> str:
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in _FORMATS:
        raise InstanceError(f"{path}: the ending gives the format of a plot. Use .png, .svg or .pdf.")
    return kind


def image(figure: "Figure", kind: str) -> bytes:
    """The content of an image file, the same on every run."""
    from matplotlib import rc_context

    content = io.BytesIO()
    with rc_context({"svg.hashsalt": "perishopt"}):
        figure.savefig(content, format=kind, dpi=_DOTS_PER_INCH, metadata=_FORMATS[kind])
    return content.getvalue()


def save(figure: "Figure", path: str | os.PathLike[str]) -> None:
    """Write a PNG, SVG or PDF file, whole or not at all."""
    content = image(figure, image_format(path))
    with replacing(path) as scratch:
        scratch.write_bytes(content)
