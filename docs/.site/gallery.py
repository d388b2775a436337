"""Write the gallery and its pictures from fresh solves: `python docs/.site/gallery.py`."""

from collections.abc import Mapping
from io import BytesIO
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

import perishopt
from perishopt.instances import library
from perishopt.results.words import objective_name

DOCS = Path(__file__).resolve().parents[1]
PAGE, PICTURES = DOCS / "reference" / "gallery.md", DOCS / "images" / "gallery"
TOPICS = {
    "Demand that depends on the stock": ("stock-linear", "stock-power", "stock-power-empty", "fresh-display"),
    "Prices and promotion": ("price-and-age", "markdown", "advertising", "quantity-discount"),
    "Decay and preservation": ("expiry-date", "controlled-decay", "preservation"),
    "Trade credit": ("order-linked-credit", "cash-discount", "two-level-credit", "production-credit"),
    "Discounted cash flows": ("discounted", "discounted-horizon"),
    "Seasons, production and carbon": ("trapezoid", "two-rate-production", "carbon-cap"),
    "Systems of several stocks": library.STOCK_INSTANCES,
    "Random parameters": library.RANDOM_INSTANCES,
}
INTRODUCTION = """\
<!-- Written by docs/.site/gallery.py. Change that script or the instance files, and run it again. -->
# Gallery

Each of these bundled models is one file of [formulas](formulas.md), or of [stocks and phases](stocks.md).
`perishopt solve NAME` gives the optimum below, and `perishopt show NAME > mine.toml` a copy to change. The picture is
the stock over the optimal cycle."""


def solve_all() -> dict[str, perishopt.Result]:
    return {name: perishopt.solve(name) for names in TOPICS.values() for name in names}


def page(results: Mapping[str, perishopt.Result]) -> str:
    rows = (f"| {topic} | {', '.join(f'[{name}](#{name})' for name in names)} |" for topic, names in TOPICS.items())
    parts = [INTRODUCTION, "\n".join(["| Topic | Models |", "|---|---|", *rows])]
    for topic, names in TOPICS.items():
        parts += [f"## {topic}", *(_entry(name, results[name]) for name in names)]
    return "\n\n".join(parts) + "\n"


def _entry(name: str, result: perishopt.Result) -> str:
    if result.status != "optimal":
        raise RuntimeError(f"{name} is {result.status}: {result.message}")
    policy = {key: level for key, level in result.policy.items() if key != "storage"}
    if result.instance.shortage is None:  # these are the cycle's end
        policy = {key: level for key, level in policy.items() if key not in ("stockout", "production_restart")}
    if result.instance.has_phases:  # the rest follows from these
        chosen = [
            f"{p}.length" for p, each in result.instance.phases.named.items() if not each.until and each.length is None
        ]
        amounts = {key: level for key, level in policy.items() if "." not in key or key in chosen}
    else:
        amounts = policy | {"order_quantity": result.quantities["order_quantity"]}
    case = f"\nThe winning case is `{result.case}`." * (len(result.cases) > 1 or not result.instance.is_described)
    decisions = ", ".join(f"`{key}` = {level:.4g}" for key, level in amounts.items())
    file = (library.FOLDER / f"{name}.toml").read_text("utf-8")
    return (
        f"### {name}\n\n{result.instance.description}\n\n"
        f'```toml title="{name}.toml"\n{file.partition(chr(10))[2].strip()}\n```\n\n'
        f"The best {objective_name(result.instance)} is **{result.objective:.6g}**, at {decisions}.{case}\n\n"
        f"![The stock of {name} over one cycle](../images/gallery/{name}.png)"
    )


def _draw(name: str, result: perishopt.Result) -> None:
    drawn = BytesIO()
    result.plot_stock().figure.savefig(drawn, format="png", dpi=90)
    plt.close()
    Image.open(drawn).convert("RGB").quantize(64).save(PICTURES / f"{name}.png", optimize=True)  # a third of the size


if __name__ == "__main__":
    solved = solve_all()
    PAGE.write_text(page(solved), "utf-8")
    PICTURES.mkdir(exist_ok=True)
    for each in solved.items():
        _draw(*each)
