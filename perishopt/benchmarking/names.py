"""Names that are safe as file names, and as one field of a trace or a .solu file."""

import hashlib
import re

_LONGEST = 80


def plain_name(name: str) -> str:
    """The name itself if it is plain. Otherwise its plain letters and a hash, so that different names stay apart.

    >>> plain_name("mixed-001"), plain_name("../my item, 2.toml")[:-7]
    ('mixed-001', 'my_item_2.toml')
    """
    plain = re.sub(r"[^A-Za-z0-9_.-]+", "_", name).lstrip("_.-")[-_LONGEST:].lstrip("_.-")
    return name if plain == name else f"{plain or 'name'}-{hashlib.sha256(name.encode()).hexdigest()[:6]}"


def name_at_start(problem: str, start: int) -> str:
    """Other tools know no starts, so to them each start after the first is a problem of its own."""
    return plain_name(problem) + (f".start{start}" if start else "")
