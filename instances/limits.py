"""The keys of `[limits]`. Each is one declaration, with the formula of the amount that it bounds."""

from perishopt.instances.declarations import MONEY, NUMBER, QUANTITY, TIME, Limit, declaration_of, key
from perishopt.instances.fields import NonNegative, Positive, Share, Table


class Limits(Table):
    capacity: NonNegative | None = key(
        None,
        QUANTITY,
        "The most stock at any time, in all warehouses together",
        Limit("peak_stock", for_stocks='room = "shelf <= 500"'),
    )
    budget: NonNegative | None = key(
        None,
        MONEY,
        "The most spent on purchases in a cycle: `purchase · order_quantity`",
        Limit("costs.purchase * order_quantity", for_stocks='budget = "3 * lot <= 900"'),
    )
    shelf_life: NonNegative | None = key(
        None, TIME, "The latest `stockout`", Limit("stockout", for_stocks='fresh = "selling.length <= 5"')
    )
    waste: Share | None = key(
        None,
        NUMBER,
        "The largest share of the order that decays or is written off, from 0 to 1",
        Limit(
            "(decayed + written_off) / order_quantity",
            spans_horizon=True,
            for_stocks='waste = "shelf.decayed <= 0.1 * lot"',
        ),
    )
    cycle_length: Positive | None = key(None, TIME, "The longest cycle", Limit("cycle_length", for_stocks=None))
    fill_rate: Share | None = key(
        None,
        NUMBER,
        "The least share of demand that does not arrive during a wait for supply, from 0 to 1",
        Limit(
            "fill_rate", is_least=True, spans_horizon=True, for_stocks='service = "short.length <= 0.1 * cycle_length"'
        ),
    )

    @classmethod
    def declared(cls, word: str) -> Limit:
        declaration = declaration_of(cls, word)
        assert declaration and declaration.limit
        return declaration.limit
