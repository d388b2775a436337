"""The bundled instances: one TOML file each, in this folder."""

from pathlib import Path

FOLDER = Path(__file__).parent

PAPER_INSTANCES = (
    "weibull3-a",
    "weibull3-b",
    "epq-ramp",
    "log-gamma-ramp",
    "two-warehouse-a",
    "two-warehouse-b",
    "trade-credit-a",
    "trade-credit-b",
)
FORMULA_INSTANCES = (
    "advertising",
    "carbon-cap",
    "cash-discount",
    "controlled-decay",
    "discounted-horizon",
    "discounted",
    "expiry-date",
    "fresh-display",
    "markdown",
    "order-linked-credit",
    "preservation",
    "price-and-age",
    "production-credit",
    "quantity-discount",
    "stock-linear",
    "stock-power-empty",
    "stock-power",
    "trapezoid",
    "two-level-credit",
    "two-rate-production",
)
ORDERING_INSTANCES = ("minimum-outlasts-shelf-life", "packs-and-days", "safety-stock", "whole-days", "whole-packs")
CALENDAR_INSTANCES = ("daily-forecast", "four-periods", "growth-backlog", "launch", "linear-trend", "season")
STOCK_INSTANCES = (
    "backlog-first",
    "depot-and-shop",
    "fish-farm",
    "production-two-warehouses",
    "raw-material",
    "returns",
    "rework",
    "screening",
    "second-grade",
    "staggered",
    "substitution",
    "vendor-buyer",
)
RANDOM_INSTANCES = ("random-decay", "random-defects", "three-scenarios")


def names() -> list[str]:
    return sorted(path.stem for path in FOLDER.glob("*.toml"))
