"""The trees that a model must keep from turning negative: the laws' ranges, and the domains of roots and logarithms."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from perishopt.formulations.expressions import deciding_sign, domain_of
from perishopt.instances.equations.trees import SHARE_AT_MOST_1
from perishopt.instances.formulas.algebra import Interval, bounds
from perishopt.instances.formulas.tree import ONE, Node
from perishopt.instances.stocks.chain import Chain


class Guards(NamedTuple):
    """Some trees, and the `phases` in which they apply. Without any, they belong to the sums per cycle."""

    phases: tuple[str, ...]
    trees: tuple[Node, ...]
    used: Node = ONE  # 0 under an option to which they do not apply


def guards_of(chain: Chain, powers: Mapping[Node, float | None], ranges: Mapping[str, Interval]) -> tuple[Guards, ...]:
    equations = chain.equations

    def doubtful(trees: Iterable[Node | None]) -> list[Node]:
        return [tree for tree in trees if tree and not bounds(tree, ranges)[0] >= 0]

    def guards(links: Iterable, ranged: list[Node], defined: Iterable[Node | None], used: Node = ONE) -> Guards:
        domains = (guard for tree in filter(None, defined) for guard in domain_of(tree, powers, ranges))
        return Guards(tuple(link.name for link in links), tuple(dict.fromkeys([*ranged, *domains])), used)

    def all_guards() -> Iterator[Guards]:
        unproven, waiting = equations.unproven, filter(None, [chain.waiting])
        yield guards(chain.links, doubtful([unproven.get("demand")]), [equations.demand])
        yield guards(waiting, doubtful(map(unproven.get, ("share", SHARE_AT_MOST_1))), [equations.share])
        supplied = (link for link in chain.links if link.is_supplied)
        yield guards(supplied, doubtful([unproven.get("output")]), [equations.output])
        for stock, hazard in equations.hazards.items():
            laws, links = hazard.nonnegative.values(), (link for link in chain.links if stock in link.anchors)
            yield guards(links, [deciding_sign(law, ranges) for law in doubtful(laws)], laws, chain.where_used(stock))
        holding = [tree for key, tree in equations.rates.items() if key.endswith(".holding")]
        yield guards(chain.stocked, [], [equations.price, *holding])
        yield guards(chain.links, [], (each.operands[0] for each in equations.integrals))
        sides = (side for relation in equations.relations for side in (relation.left, relation.right))
        steady = [*equations.extra_costs.values(), *equations.revenues.values(), *sides, *equations.moving]
        steady += [
            equations.safety_stock,
            *(tree for key, tree in equations.rates.items() if not key.endswith(".holding")),
        ]
        yield guards((), [], steady)

    return tuple(each for each in all_guards() if each.trees)
