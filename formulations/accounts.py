"""Quantities, costs and the objective, all in the user's units."""

import pyomo.core as pyo

from perishopt.formulations.builder import Builder, Point
from perishopt.formulations.expressions import Expression, product
from perishopt.formulations.mesh import Rate, gauss_legendre, integral
from perishopt.formulations.peak import define_peak
from perishopt.formulations.systems import STOCKED, Cycle, Warehouse
from perishopt.instances.formulas.tree import T, name
from perishopt.instances.schema import sign

# Keeps a share defined for a cycle with no demand or no order.
NEGLIGIBLE = 1e-14


class Accounts:
    """The sums over one cycle. Those with `present` in their name are discounted to its start."""

    def __init__(self, cycle: Cycle, kept: Expression) -> None:
        self.cycle, self.builder = cycle, cycle.builder
        self.model, self.equations, self.size = self.builder.model, self.builder.equations, self.builder.quantity
        self.discounted = self.builder.instance.discounting is not None
        self.rate = self.builder.known.get("discounting.rate", 0.0)
        self.backlog = self.size * cycle.peak_backlog
        self.recovery = self._demand_in(cycle.points("recovering"))
        self.served = {key: self._demand_in(warehouse.selling) for key, warehouse in cycle.warehouses.items()}
        self.made = integral(cycle.points("producing"), self._output)
        self.delivered = self.size * (sum(warehouse.first for warehouse in cycle.warehouses.values()) - kept)
        self._factors: dict[Point, Expression] = {}
        self._taken: dict[Point, Expression] = {}

    def _demand_in(self, points: list[Point], rate: Rate | None = None) -> Expression:
        return integral(points, rate, self.cycle.demanded)

    def _output(self, point: Point) -> Expression:
        return self.cycle.rate(self.equations.output)(point)

    def _factor(self, point: Point) -> Expression:
        if point not in self._factors:
            self._factors[point] = pyo.exp(-self.rate * point.time)
        return self._factors[point]

    def _present(self, rate: Rate) -> Rate:
        return (lambda point: product(rate(point), self._factor(point))) if self.discounted else rate

    def _annuity(self, start: Expression, span: Expression) -> Expression:
        """The present value of a flow of 1 that lasts for a span."""
        if not self.discounted:
            return span
        if self.builder.layout.discounts_little:
            return span * pyo.exp(-self.rate * (start + span / 2)) * (1 + (self.rate * span) ** 2 / 24)
        return (pyo.exp(-self.rate * start) - pyo.exp(-self.rate * (start + span))) / self.rate

    def _held(self, warehouse: Warehouse, rate: Rate | None = None) -> Expression:
        areas = (integral(path.points, rate, self.cycle.weighted(path.levels.__getitem__)) for path in warehouse.paths)
        return self.size * sum(areas)

    def _decayed(self, key: str) -> Expression:
        """What came in, less what was sold or is left."""
        warehouse = self.cycle.warehouses[key]
        return self.size * (warehouse.first - warehouse.last) + self.made - self.served[key]

    def _present_decayed(self, key: str, at_end: Expression) -> Expression:
        """∫θI·exp(-rt) dt, integrated by parts so that the hazard does not appear."""
        if not self.discounted:
            return self._decayed(key)
        warehouse = self.cycle.warehouses[key]
        flows = integral(self.cycle.points("producing"), self._present(self._output))
        flows -= self._demand_in(warehouse.selling, self._factor)
        return (
            self.size * (warehouse.first - at_end * warehouse.last)
            + flows
            - self.rate * self._held(warehouse, self._factor)
        )

    def define_quantities(self) -> None:
        builder, cycle, size = self.builder, self.cycle, self.size
        short, served = self._demand_in(cycle.points("short")), sum(self.served.values())
        builder.publish("order_quantity", self.delivered + self.made + self.backlog + self.recovery, size)
        builder.publish("peak_stock", size * define_peak(cycle), size)
        builder.publish("peak_backlog", self.backlog, size)
        builder.publish("decayed", sum(map(self._decayed, self.equations.hazards)), size)
        builder.publish("lost", short - self.backlog, size)
        builder.publish("fill_rate", 1 - short / (served + short + self.recovery + NEGLIGIBLE * size))
        if builder.layout.open_ended or "sold" in self.equations.names:
            builder.publish("sold", served + self.backlog + self.recovery, size)
        if builder.layout.open_ended:
            self._define_stock_measures()
        for tree in self.equations.integrals:
            builder.known[tree] = integral(cycle.points(*cycle.elements), cycle.rate(tree.operands[0]))

    def _define_stock_measures(self) -> None:
        """`stock_integral`, and `stock_at[name]` for each breakpoint."""
        builder, stock, warehouses = self.builder, self.cycle.stock, self.cycle.warehouses.values()
        builder.publish("stock_integral", sum(map(self._held, warehouses)), self.size * builder.time)
        elements = [element for phase in STOCKED for element in self.cycle.elements.get(phase, ())]
        self.model.stock_at = pyo.Var(list(self.equations.breakpoint_names))
        for key, time in self.equations.breakpoint_names.items():
            later = (
                builder.passed(time, e.start.phase, e.start.epoch) * (stock[e.start] - stock[e.end]) for e in elements
            )
            builder.publish(
                "stock_at", self.size * (sum(w.last for w in warehouses) + sum(later)), self.size, index=key
            )

    def define_costs(self) -> None:
        """`cost[name]` is a component per cycle; what is earned is negative."""
        builder, cycle, model, known = self.builder, self.cycle, self.model, self.builder.known
        at_end = pyo.exp(-self.rate * model.cycle_length) if self.discounted else 1
        # On a calendar the shortage comes first, and the delivery at time 0 fills it.
        filled = 1 if builder.instance.on_calendar else at_end
        trees, short = self.equations.rates, cycle.points("short")

        def rate(key: str) -> Expression:
            return builder.value(trees[key])

        holding = {
            "own": trees["costs.holding"]
            + (trees["costs.holding_slope"] * T if builder.layout.has_holding_slope else 0),
            "rented": trees.get("rented.holding"),
        }
        decay = {"own": "costs.decay", "rented": "rented.decay_cost"}
        waiting = integral(short, lambda point: self._annuity(point.time, point.wait), cycle.accepted) if short else 0
        waiting += self.size * integral(cycle.points("recovering"), self._present(cycle.backlog.__getitem__))
        bought, lost = model.order_quantity, model.lost
        if self.discounted:
            bought = integral(cycle.points("producing", "recovering"), self._present(self._output))
            bought += 0 if builder.instance.production else self.delivered + filled * self.backlog
            lost = integral(short, self._factor, lambda point: cycle.demanded(point) - cycle.accepted(point))
        costs = {
            "order": rate("costs.order"),
            "purchase": rate("costs.purchase") * bought,
            "holding": sum(
                self._held(w, self._present(cycle.rate(holding[key]))) for key, w in cycle.warehouses.items()
            ),
            "decay": sum(rate(decay[key]) * self._present_decayed(key, at_end) for key in self.equations.hazards)
            + rate("costs.decay") * at_end * known.get("written_off", 0),
            "backorder": rate("costs.backorder") * waiting,
            "lost_sale": rate("costs.lost_sale") * lost,
        }
        first_price = builder.value(self.equations.first_price) if self.equations.first_price else 0
        if builder.instance.credit:
            costs["interest_charged"] = (
                rate("credit.interest_charged") * rate("costs.purchase") * self._present_unpaid()
            )
            costs["interest_earned"] = -rate("credit.interest_earned") * self._present_deposits(first_price)
        if "leftover.salvage" in trees:
            costs["salvage"] = -rate("leftover.salvage") * at_end * builder.value(name("ending_stock"))
        costs |= {key: builder.value(tree) for key, tree in self.equations.extra_costs.items()}
        money = builder.parameter["region.money"]
        model.cost = pyo.Var(list(costs))
        for key, amount in costs.items():
            builder.publish("cost", amount, money, index=key)
        revenue = sum(map(builder.value, self.equations.revenues.values()))
        if self.equations.price is not None:
            revenue += integral(cycle.points(*STOCKED), self._factor if self.discounted else None, self._takings)
            revenue += first_price * filled * (self.backlog + self.recovery)
        if self.equations.has_revenue:
            builder.publish("revenue", revenue, money)

    def _takings(self, point: Point) -> Expression:
        """Weighted."""
        if point not in self._taken:
            self._taken[point] = self.cycle.rate(self.equations.price)(point) * self.cycle.demanded(point)
        return self._taken[point]

    def _present_unpaid(self) -> Expression:
        overdue = self._present(self.cycle.rate(self.equations.credit_over))
        return sum(self._held(warehouse, overdue) for warehouse in self.cycle.warehouses.values())

    def _present_deposits(self, first_price: Expression) -> Expression:
        """Each sale earns interest from when it is made until the period ends."""
        period, overdue = (
            self.builder.value(self.equations.rates["credit.period"]),
            self.cycle.rate(self.equations.credit_over),
        )

        def earning(point: Point) -> Expression:
            return product(1 - overdue(point), self._annuity(point.time, period - point.time))

        sales = integral(self.cycle.points(*STOCKED), earning, self._takings)
        return sales + first_price * self.backlog * self._annuity(0, period)


def define_objective(builder: Builder) -> None:
    model, instance = builder.model, builder.instance
    total = sum(model.cost.values())
    if instance.objective == "profit":
        total = model.revenue - total
    if instance.objective != "cost_per_cycle":
        total = total * builder.known.get("horizon.inflated_length", 1) / _weighted_length(builder)
    if builder.layout.charges:
        amounts = {"peak_stock": model.peak_stock, "order_quantity": model.order_quantity}
        amounts["purchase"] = model.cost["purchase"]
        total += sign(instance) * sum(builder.parameter[f"charges.{key}"] * amounts[key] for key in amounts)
    model.objective = pyo.Objective(expr=total, sense=pyo.maximize if sign(instance) < 0 else pyo.minimize)
    model.scaling_factor[model.objective] = 1 / builder.parameter["region.objective"]


def _weighted_length(builder: Builder) -> Expression:
    """∫₀ᵀ exp(gt) dt, where g is inflation less discounting. Quadrature keeps it exact as g goes to 0.

    The sum of exp(g·j·T) over the cycles is that integral over the horizon, divided by this.
    """
    length, known = builder.model.cycle_length, builder.known
    if not (builder.instance.horizon or builder.instance.discounting):
        return length
    places, weights, _ = gauss_legendre(2 * builder.layout.mesh.degree)
    growth = (known.get("horizon.inflation", 0) - known.get("discounting.rate", 0)) * length
    return length * sum(weight * pyo.exp(place * growth) for place, weight in zip(places, weights, strict=True))
