"""The report on one instance, and the shorter view of a result that a notebook shows."""

import os
from collections.abc import Mapping
from typing import Any

from markupsafe import Markup

from perishopt.comparison import Comparison, compare_with
from perishopt.instances.files.text import check_output
from perishopt.plotting.cost import plot_cost
from perishopt.plotting.stock import plot_stock
from perishopt.plotting.tornado import plot_tornado
from perishopt.rendering.canvas import blank, figure_of
from perishopt.rendering.page import PAGE_ENDINGS, figure, page, paragraph, section, write_page
from perishopt.reporting import parts
from perishopt.reporting.mathematics.printing import page_parts
from perishopt.results import PricedPolicy, Result
from perishopt.studies import sensitivity

_STEP = 20  # per cent


def write_report(
    result: Result, path: str | os.PathLike[str], comparison: Comparison | None, options: Mapping[str, object]
) -> None:
    """`options` are those of `solve`, for the points of the plots."""
    check_output(path, suffixes=PAGE_ENDINGS)
    instance = result.instance
    body = [paragraph(instance.description, quiet=True)] if instance.description else []
    body += parts.outcome(result)
    if result.status == "optimal":
        body += _findings(result, comparison, options)
    else:
        body.append(section("Cases", parts.cases(result)))
    body += [section("Model", *page_parts(instance)), section("Inputs", parts.inputs(instance))]
    write_page(page(instance.name or "Instance", *body), path)


def _findings(result: Result, comparison: Comparison | None, options: Mapping[str, object]) -> list[Markup]:
    comparison = comparison or compare_with(result)
    curve = figure(
        figure_of(plot_cost(result, comparison, None, blank(), "", options)),
        "The best objective at each value of one decision, coloured by case. "
        "A closed form's policy is drawn at its true objective.",
    )
    limits = [section("Limits", parts.limits(result))] if result.shadow_prices else []
    return [
        section("Policy", parts.sentences(result), _stock(result), parts.accounts(result)),
        section("Cases", parts.cases(result), curve),
        *limits,
        section("Closed forms", *parts.closed_forms(comparison)),
        section("Sensitivity", _tornado(result, options)),
        section("Check", parts.check(result)),
    ]


def _stock(priced: PricedPolicy) -> Markup:
    caption = "The whole horizon." if priced.instance.on_calendar else "One cycle. Dashed lines are breakpoints."
    caption = "One cycle, phase by phase." if priced.instance.is_described else caption
    return figure(figure_of(plot_stock(priced, blank(), "")), caption)


def _tornado(result: Result, options: Mapping[str, Any]) -> Markup:
    table = sensitivity(result.instance, steps=(-_STEP, _STEP), jobs=1, **options)
    if table["status"][0] != "optimal":
        return paragraph(f"Not drawn: {table['message'][0]}")
    table.attrs["name"] = ""
    caption = f"Each parameter moves by {_STEP}% either way, and the policy is optimised again."
    return figure(figure_of(plot_tornado(table, blank())), caption)


def notebook_view(priced: PricedPolicy) -> str:
    body = parts.outcome(priced)
    if priced.policy:
        body += [parts.sentences(priced), _stock(priced), parts.accounts(priced)]
    if isinstance(priced, Result):
        body += [parts.cases(priced)] + [parts.limits(priced)] * bool(priced.shadow_prices)
    # The classes keep MathJax from reading dollar signs in a name.
    wrapper = Markup('<div class="tex2jax_ignore mathjax_ignore"><h4>{}</h4>{}</div>')
    return str(wrapper.format(priced.instance.name, Markup().join(body)))
