"""Today's orders and a replay as text, for the terminal and the report alike."""

from collections.abc import Mapping
from typing import NamedTuple

from perishopt.ordering.replaying import Replay, Score
from perishopt.ordering.today import Orders
from perishopt.results.words import number

_TEXT_COLUMNS = ("Supplier", "Item", "Arrives", "Next delivery", "Note")


class Cells(NamedTuple):
    """A table of text, with a `<` or `>` in `align` for each column."""

    header: list[str]
    rows: list[list[str]]
    align: str


def amount_of_money(amount: float) -> str:
    """With two decimals, or three significant digits where that is finer."""
    return f"{amount + 0.0:.2f}" if abs(amount) >= 1 or not amount else number(amount, 3)


def order_cells(orders: Orders) -> Cells:
    """The order sheet."""

    def cell(column: str, value: object) -> str:
        if value is None or value != value:
            return ""
        if not isinstance(value, int | float):
            return str(value)
        return amount_of_money(value) if column == "Order value" else number(value, 12)

    sheet = orders.sheet
    header = list(sheet.columns)
    rows = [list(map(cell, header, row)) for row in sheet.itertuples(index=False)]
    return Cells(header, rows, "".join("<" if column in _TEXT_COLUMNS else ">" for column in header))


def score_cells(scores: Mapping[str, Score]) -> Cells:
    """A row for each rule."""
    rows = [
        [rule, amount_of_money(score.cost), f"{100 * score.waste:.1f}", f"{100 * score.fill_rate:.1f}"]
        for rule, score in scores.items()
    ]
    return Cells(["Rule", "Cost a day", "Waste (%)", "Fill rate (%)"], rows, "<>>>")


def replay_sentences(replay: Replay) -> list[str]:
    """What was replayed, and then how to read the scores."""
    days, items = len(replay.dates), len(replay.names)
    span = f"{days:,} day{'s' * (days != 1)} from {replay.dates[0]} to {replay.dates[-1]}"
    return [
        f"Replayed {items:,} item{'s' * (items != 1)} over {span}, starting with an empty shelf.",
        f"Buying just what sold would cost {amount_of_money(replay.least_cost)} a day.",
        "Sales understate demand on a day that sold out, so every rule may lose more than is shown.",
    ]
