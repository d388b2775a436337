"""A table of two items, as text and as cells, and what reading it must give."""

HEADER = "name,demand.rate,costs.order,costs.holding,volume\n"
CLEAN = HEADER + "Crème,1200,10,0.3,1\n007,4,1500.5,0.125,2.5\n"
EXPECTED = [("Crème", 1200, 10, 0.3, 1), ("007", 4, 1500.5, 0.125, 2.5)]
CELLS = [HEADER.strip().split(","), *map(list, EXPECTED)]


def figures(table):
    return [
        (item.name, item.instance.demand.rate, item.instance.costs.order, item.instance.costs.holding, item.volume)
        for item in table.items
    ]
