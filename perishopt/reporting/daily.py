"""The reports on today's orders and on a replay."""

import os

from markupsafe import Markup

from perishopt.ordering import Orders, Replay
from perishopt.ordering.words import order_cells, replay_sentences, score_cells
from perishopt.plotting.days import days_figure, scores_figure
from perishopt.rendering.page import bullets, figure, page, paragraph, section, sortable, table, write_page

MOST_FIGURES = 60
_RULES = {
    "order": "what perishopt order would have said each morning.",
    "base-stock": "every so many days up to a fixed level, both the best on the days before the replay.",
    "plan": "the order sheet of perishopt plan, for the mean demand of the days before the replay.",
    "current": "today's order size, whenever the stock would not meet the mean demand until a later order can arrive.",
}


def write_order_report(orders: Orders, path: str | os.PathLike[str]) -> None:
    """The order sheet as a page that can be sorted and filtered."""
    legend = (
        "The next delivery is the first that an order after today can bring. The demand, the chance of running out and "
        "what will expire or decay are those from today until then, with today's order placed."
    )
    body = section("Orders", sortable(table(*order_cells(orders))), paragraph(legend, quiet=True))
    write_page(
        page(f"Orders for {os.path.basename(orders.source)}", paragraph(orders.summary), body, scripted=True), path
    )


def write_replay_report(replay: Replay, path: str | os.PathLike[str]) -> None:
    """The rules side by side, each item's scores, and the days of the items that cost most."""
    span, *remarks = replay_sentences(replay)
    scores = score_cells(replay.rules)
    rows = [[name, *row] for name, own in replay.items.items() for row in score_cells(own).rows]
    by_cost = sorted(range(len(replay.names)), key=lambda item: -replay.items[replay.names[item]]["order"].cost)
    legend = "Units a day, with a panel for each rule. What was wasted or lost hangs below the axis."
    if len(by_cost) > MOST_FIGURES:
        legend += f" These are the {MOST_FIGURES} items that cost most; --out has the days of all {len(by_cost):,}."
    figures = [_days(replay, item) for item in sorted(by_cost[:MOST_FIGURES])]
    body = [
        paragraph(span),
        section(
            "Rules",
            table(*scores),
            figure(scores_figure(replay), "The rules side by side. The dashed line is the cost of just what sold."),
            bullets(f"{rule}: {_RULES[rule]}" for rule in replay.rules),
            *map(paragraph, remarks),
        ),
        section("Days", paragraph(legend, quiet=True), *figures),
        section("Items", sortable(table(["Item", *scores.header], rows, f"<{scores.align}"))),
    ]
    write_page(page(f"Replay of {os.path.basename(replay.source)}", *body, scripted=True), path)


def _days(replay: Replay, item: int) -> Markup:
    name = replay.names[item]
    return Markup("<h3>{}</h3>").format(name) + figure(days_figure(replay, item), f"The days of {name}.")
