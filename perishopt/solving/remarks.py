"""What a result's reader should be told about the formulas behind it."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

from perishopt.instances.consistency import resolver_for
from perishopt.instances.equations import equations_of, numbers_of, ranges_of
from perishopt.instances.equations.names import has_formulas
from perishopt.instances.equations.ranges import Stretch, cut_integrals, stretches_out_of_range
from perishopt.instances.errors import InstanceWarning
from perishopt.instances.formulas.text import text_of
from perishopt.instances.formulas.tree import Node, name, substitute, subtrees
from perishopt.instances.schema import Instance
from perishopt.instances.stocks.description import decision
from perishopt.instances.stocks.names import StockResolver
from perishopt.results import PricedPolicy, Result
from perishopt.simulation.schedules.tables import price_policy


def explained(result: Result) -> Result:
    """Warn of what an optimum cuts off. Without an optimum, add which laws are out of their ranges, and when."""
    instance = result.instance
    warn_of_cut_integrals(result)
    if result.status not in ("infeasible", "failed") or not has_formulas(instance) or instance.is_described:
        return result
    numbers = numbers_of(instance)
    stretches = list(stretches_out_of_range(equations_of(instance, numbers), ranges_of(instance, numbers)))
    if fatal := next((stretch for stretch in stretches if _rules_out_every_policy(instance, stretch)), None):
        cases = [row | {"status": "infeasible", "objective": None} for row in result._cases]
        message = f"No policy can be run: {fatal} Correct the formula."
        return replace(result, status="infeasible", message=message, _cases=cases)
    return replace(result, message=" ".join([result.message, *(f"Note that {stretch}" for stretch in stretches)]))


def _rules_out_every_policy(instance: Instance, stretch: Stretch) -> bool:
    """A hazard counts only while there is stock, which a shortage or another warehouse can avoid."""
    if stretch.start > 0 or (instance.on_calendar and stretch.key != "demand" and stretch.clock != "age"):
        return False
    return stretch.key == "demand" or (stretch.key == "decay.rate" and not (instance.shortage or instance.rented))


def warn_of_cut_integrals(priced: PricedPolicy) -> None:
    """Warn once for each key with an integral(f, a, b) of which only a part counts, though f goes on."""
    instance = priced.instance
    if not priced.policy or not has_formulas(instance):
        return
    numbers = numbers_of(instance)
    ranged = _ranged_sums(instance) if instance.has_phases else equations_of(instance, numbers).ranged
    ranged = ranged | _only_reported(instance, set(subtrees(*ranged.values())))
    cycles = [numbers | cycle for cycle in _cycles(priced)] if ranged else []
    span, end = ("a lot's time on the shelf", "stockout") if instance.on_calendar else ("the cycle", "cycle_length")
    for key, tree in ranged.items():
        if cut := next((node for cycle in cycles for node in cut_integrals(tree, cycle, cycle[end])), None):
            warnings.warn(
                f"{instance.name or 'instance'}: {key}: {text_of(cut)[:80]} reaches beyond {span}, and only the part "
                f"within it counts. If that is meant, keep its ends between 0 and {end} with min and max. "
                "If not, write the sum without integral.",
                InstanceWarning,
                stacklevel=4,
            )


def _only_reported(instance: Instance, in_the_model: set[Node]) -> dict[str, Node]:
    """The definitions in a result that have an integral(f, a, b) of their own."""
    if not instance.definitions.named:
        return {}
    resolver = resolver_for(instance)
    trees = {key: resolver.tree(key) for key in map("definitions.{}".format, resolver.definitions_with_one_value())}
    return {
        key: tree
        for key, tree in trees.items()
        if any(node.operation == "integral" and node.operands[1:] for node in set(subtrees(tree)) - in_the_model)
    }


def _ranged_sums(instance: Instance) -> dict[str, Node]:
    """The sums of a file with stocks and phases, as written."""
    resolver = StockResolver(instance)
    own = {decision(word): name(word) for word in instance.decisions.named}
    keys = (key for key in resolver.texts if key.startswith(("extra_costs.", "revenues.", "constraints.", "costs.")))
    return {key: substitute(resolver.tree(key), own) for key in keys}


def _cycles(priced: PricedPolicy) -> Iterator[dict[str, float]]:
    """The decisions and quantities of the cycle, or of each lot of a calendar."""
    decisions = {name: level for name, level in priced.policy.items() if isinstance(level, int | float)}
    if not priced.instance.on_calendar:
        yield priced.quantities | decisions
        return
    amounts = price_policy(priced.instance, priced.policy).lots.amounts
    for lot in range(len(priced.policy["deliveries"])):
        yield decisions | {name: float(column[lot]) for name, column in amounts.items() if isinstance(name, str)}
