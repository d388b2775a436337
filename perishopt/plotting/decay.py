"""What remains of batches, with the curves of the decay laws that were fitted to it."""

from typing import TYPE_CHECKING

from perishopt.rendering.canvas import axes, literal
from perishopt.rendering.palette import INK, case_colours

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from perishopt.fitting import DecayFit


def plot_decay(fit: "DecayFit", ax: "Axes | None" = None) -> "Axes":
    """Draw the readings of `fit_decay`, the chosen law as a solid curve, and the others dashed."""
    ax = axes(ax)
    ax.plot(fit.readings["age"], 100 * fit.readings["share"], ".", color=INK, alpha=0.45, label="readings")
    colours = case_colours(fit.laws["law"])
    for law, behind in zip(fit.laws["law"], fit.laws["delta_aicc"], strict=True):
        ax.plot(
            fit.curves.index,
            100 * fit.curves[law],
            "-" if law == fit.law else "--",
            color=colours[law],
            linewidth=2.2 if law == fit.law else 1.0,
            label=f"{law}, " + (f"AICc +{behind:.1f}" if behind else "least AICc"),
        )
    ax.set(xlabel=literal(fit.columns.get("age", "age in days")), ylabel="% of the batch that remains")
    ax.set_title(f"Decay: {fit.law}")
    ax.grid(alpha=0.3)
    ax.legend(loc="lower left")
    return ax
