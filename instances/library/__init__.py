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


def names() -> list[str]:
    return sorted(path.stem for path in FOLDER.glob("*.toml"))
