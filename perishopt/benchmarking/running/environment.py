"""The versions and the hardware that a benchmark ran on."""

import os
import platform
import re
from importlib import metadata
from pathlib import Path

from perishopt._version import VERSION

_PACKAGES = ("pyomo", "casadi", "numpy", "scipy", "highspy")


def environment() -> dict[str, object]:
    hardware: dict[str, object] = {"processor": _processor(), "cores": os.cpu_count(), "memory_gib": _memory()}
    software = {"system": f"{platform.system()} {platform.machine()}", "python": platform.python_version()}
    return hardware | software | {"perishopt": VERSION} | {name: metadata.version(name) for name in _PACKAGES}


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    named = re.search(r"(?m)^model name\s*: (.+)", listing.read_text(errors="replace")) if listing.exists() else None
    return named[1].strip() if named else platform.processor() or platform.machine()


def _memory() -> int | None:
    try:
        return round(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30)
    except (AttributeError, ValueError, OSError):
        return None
