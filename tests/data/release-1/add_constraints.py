"""Add rules of your own to the Pyomo model, and see what each one costs."""

import pyomo.environ as pyo

import perishopt


def shelf_space(model):
    model.shelf_space = pyo.Constraint(expr=model.peak_stock <= 400)


def carbon_cap(model):
    """A delivery emits 90 kg and a decayed unit 2.5 kg. At most 250 kg a year are allowed."""
    model.carbon = pyo.Constraint(expr=(90 + 2.5 * model.decayed) / model.cycle_length <= 250)


def whole_pallets(model):
    model.pallets = pyo.Var(domain=pyo.PositiveIntegers, bounds=(1, 20))
    model.full_pallets = pyo.Constraint(expr=model.order_quantity == 120 * model.pallets)


def charge_for_space(model):
    model.objective.expr += 0.5 * model.peak_stock


def main():
    instance = perishopt.load("weibull3-b")
    free = perishopt.solve(instance)
    print(f"{'no rule':18} order {free.quantities['order_quantity']:6.1f}  cost {free.objective:9.2f}")
    for rule in (shelf_space, carbon_cap, whole_pallets, charge_for_space):
        result = perishopt.solve(instance, extend=rule)
        if result.status != "optimal":
            raise SystemExit(f"{rule.__name__}: {result.message}")
        order, extra = result.quantities["order_quantity"], result.objective - free.objective
        prices = "".join(f"  shadow price {price:.3f}" for price in result.shadow_prices.values())
        print(f"{rule.__name__:18} order {order:6.1f}  cost {extra:+9.2f}{prices}")


if __name__ == "__main__":
    main()
