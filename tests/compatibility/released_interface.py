"""List the interface: a line for each flag, argument, attribute, column and JSON key.

Run as a script with a release installed, it prints the list that later versions are held to.
"""

import contextlib
import inspect
import io
import json
import pkgutil
import tempfile

import typer.main

import perishopt
from perishopt.cli import main, make_app

FUNCTIONS = (
    *(f"perishopt:{name}" for name in ("audit", "build_model", "compare", "evaluate", "load", "plan", "sensitivity")),
    "perishopt:solve",
    "perishopt:sweep",
    "perishopt.benchmarking:bench",
    "perishopt.benchmarking:problems",
    "perishopt.comparison:compare_with",
    "perishopt.planning:build_joint_model",
    "perishopt.plotting:plot_case_map",
    "perishopt.plotting:plot_sweep",
    "perishopt.plotting:plot_tornado",
    "perishopt.solvers.strategies:prepare",
)
COMMANDS = (
    "audit verma",
    "bench --list",
    "bench multimodal-001 --solver ipopt --out {folder}/bench",
    "compare two-warehouse-b",
    "evaluate weibull3-a stockout=1.5 cycle_length=2.73",
    "export two-warehouse-b {folder}/model.nl",
    "list",
    "plan three-items --capacity 25",
    "plan chilled-goods",
    "sensitivity eoq",
    "show everything",
    "solve everything",
    "solve eoq epq",
    "solve budget-binds",
    "solve eoq --set costs.holding=0",
    "solve eoq --certify",
    "solve two-warehouse-b --strategy bigm",
    "solvers",
    "sweep trade-credit-a costs.order=10,20",
)


def flags():
    for name, command in typer.main.get_command(make_app()).commands.items():
        words = (word for option in command.params for word in (*option.opts, *option.secondary_opts))
        yield from (f"perishopt {name} {word}" for word in words if word.startswith("-"))


def arguments():
    for path in FUNCTIONS:
        yield from _parameters(path, pkgutil.resolve_name(path))


def _parameters(label, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        default = " optional" * (parameter.default is not parameter.empty)
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            yield f"{label}: argument {place}, {parameter.name}{default}"
        if parameter.kind in (parameter.KEYWORD_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            yield f"{label}: keyword {parameter.name}{default}"
        elif parameter.kind is not parameter.POSITIONAL_ONLY:
            yield f"{label}: any {parameter.kind.description}"


def attributes():
    from perishopt.benchmarking import bench, problems

    returned = {
        "load": perishopt.load("eoq"),
        "solve": perishopt.solve("two-warehouse-b"),
        "evaluate": perishopt.evaluate("eoq", cycle_length=0.25),
        "compare": perishopt.compare("eoq"),
        "plan": perishopt.plan("three-items", capacity=25),
        "sweep": perishopt.sweep("eoq", {"costs.order": [10, 20]}),
        "sensitivity": perishopt.sensitivity("eoq"),
        "audit": perishopt.audit("verma"),
        "problems": problems("multimodal-001")[0],
        "bench": bench("multimodal-001", solvers=["ipopt"]),
    }
    for name, value in returned.items():
        yield from _members(f"{name}()", value)


def _members(label, value):
    if hasattr(value, "columns"):
        yield from (f"{label}[{column}]" for column in value.columns)
        return
    inherited = dir(type("Model", type(value).__mro__[-2:-1], {})) if hasattr(value, "model_dump") else ()
    for name in dir(value):
        if not name.startswith("_") and name not in inherited:
            try:
                member = getattr(value, name)
            except perishopt.InstanceError:  # such as the schedule of a cycle that repeats
                continue
            yield f"{label}.{name}"
            if inspect.ismethod(member):
                yield from _parameters(f"{label}.{name}", member)
            elif hasattr(member, "columns"):
                yield from _members(f"{label}.{name}", member)


def json_keys(command):
    output = io.StringIO()
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(output), contextlib.suppress(SystemExit):
        main([*(word.format(folder=folder) for word in command.split()), "--json"])
    return _keys(f"{command} --json: ", json.loads(output.getvalue()))


def _keys(path, value):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _keys(f"{path}.{key}", inner)
    elif isinstance(value, list):
        for inner in value:
            yield from _keys(f"{path}[]", inner)
    elif value is not None:
        yield f"{path} is {'a flag' if isinstance(value, bool) else 'text' if isinstance(value, str) else 'a number'}"
    yield path


if __name__ == "__main__":
    parts = {"flags": flags(), "arguments": arguments(), "attributes": attributes()}
    parts |= {command: json_keys(command) for command in COMMANDS}
    print(json.dumps({name: sorted(set(lines)) for name, lines in parts.items()}, indent=0))
