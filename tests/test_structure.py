"""The source stays easy to find one's way in. `make lint` holds the layers."""

import re
import tomllib
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import grimp

ROOT = Path(__file__).parents[1]
AT_THE_ROOT = ("instances", "formulations", "solvers")
SOURCES = sorted({path.resolve() for name in ("perishopt", *AT_THE_ROOT) for path in (ROOT / name).rglob("*.py")})


def test_no_files_import_each_other_in_a_circle():
    """Imports inside functions and for type checking count too."""
    graph = grimp.build_graph("perishopt", cache_dir=None)
    layers = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["importlinter"]["contracts"][0]
    for exception in layers["ignored_imports"]:
        importer, imported = exception.split(" -> ")
        graph.remove_import(importer=importer, imported=imported)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(TopologicalSorter(imports).static_order())) == len(SOURCES)  # a CycleError names the circle


def test_a_folder_has_at_most_14_modules_and_the_top_one_three():
    counts = Counter(
        path.parent for path in [*SOURCES, *(ROOT / "tests").rglob("*.py")] if ROOT / "tests/data" not in path.parents
    )
    assert {folder: count for folder, count in counts.items() if count > 14} == {}
    assert counts[ROOT / "perishopt"] <= 3


def test_any_appears_at_most_10_times_in_1000_lines():
    texts = {path: path.read_text("utf-8") for path in SOURCES}
    uses = Counter({path: len(re.findall(r"\bAny\b", text)) for path, text in texts.items()})
    assert uses.total() <= sum(text.count("\n") for text in texts.values()) / 100, uses.most_common(10)
    assert [path for path, text in texts.items() if re.search(r"(?m)\bAny as |^\w+(: TypeAlias)? = Any$", text)] == []
