"""What validation found wrong, as an error that names each key and its fix."""

from collections.abc import Mapping

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from perishopt.instances.errors import InstanceError, brief, nearest, suggest
from perishopt.instances.keys import all_keys, family_at, own_keys, table_at
from perishopt.instances.sections import Fix

MOST_PROBLEMS = 20
_BOUNDS = {
    "greater_than": "above {gt:g}",
    "greater_than_equal": "{ge:g} or more",
    "less_than": "below {lt:g}",
    "less_than_equal": "at most {le:g}",
}


class InvalidKeys(InstanceError):
    """An `InstanceError` that also lists its problems as (dotted key, advice)."""

    problems: list[tuple[str, str]]


def explained(error: ValidationError, data: Mapping[str, object], source: str) -> InvalidKeys:
    details = sorted(error.errors(include_url=False), key=lambda e: e["type"] != "extra_forbidden")
    problems = [_explain(detail, data) for detail in details[:MOST_PROBLEMS]]
    failure = InvalidKeys("\n".join(f"{source}: {key}: {advice}" for key, advice in problems))
    failure.problems = problems
    return failure


def validate_decisions(decisions: Mapping[str, object], source: str) -> Fix:
    """Check the types and ranges of decisions whose names are known."""
    for name, value in decisions.items():
        if isinstance(value, str) and name != "storage":
            raise InstanceError(f"{source}: {name}: must be a number, not {brief(value)}.")
    try:
        return Fix.model_validate(dict(decisions))
    except ValidationError as error:
        raise explained(error, decisions, source) from None


def _explain(detail: ErrorDetails, data: Mapping[str, object]) -> tuple[str, str]:
    path = tuple(str(part)[:60] for part in detail["loc"])
    key, kind, value = ".".join(path), detail["type"], detail["input"]
    context = detail.get("ctx", {})
    if kind == "value_error":
        advice = str(context["error"])
        if not path:
            key, _, advice = advice.partition(": ")
    elif kind == "kind":
        key, advice = f"{key}.kind", detail["msg"]
    elif kind == "extra_forbidden":
        advice = _unknown_key(path, data)
    elif kind == "missing":
        advice = f"is missing. Add `{path[-1]} = ...`." if path[1:] else f"is missing. Add a [{key}] table."
    elif kind in _BOUNDS:
        advice = f"must be {_BOUNDS[kind].format(**context)}, not {brief(value).removesuffix('.0')}."
        if 1 in (context.get("le"), context.get("lt")) and isinstance(value, float | int) and 1 < value <= 100:
            advice += f" Write {value:g}% as {value / 100:g}."
    elif kind == "literal_error":
        choices = context["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        advice = f"{brief(value)} is not known. {suggest(brief(value).strip(chr(39)), choices)}"
    elif kind == "model_type":
        advice = f"must be a table, not {brief(value)}. Write [{key}] with its keys below it."
    elif kind == "bool_type":
        advice = f"must be true or false, not {brief(value)}."
    elif kind == "string_type":
        advice = f"must be text in quotes, not {brief(value)}."
    else:
        advice = f"{detail['msg']}, not {brief(value)}."
    return key, advice


def _unknown_key(path: tuple[str, ...], data: Mapping[str, object]) -> str:
    parent, name = path[:-1], path[-1]
    if ".".join(path) in all_keys() and "." in name:
        above, _, below = ".".join(path).rpartition(".")
        return f"is written as one key. Put `{below}` inside the table [{above}]."
    if not parent and (own := own_keys(data).get(name)):
        return f"is not a key by itself. Did you mean {own}?"
    table = table_at(parent, data)
    family = family_at(parent)
    if family is not None:
        kinds = [kind for kind, law in family.kinds.items() if name in law.model_fields]
        if kinds:
            current = table.model_fields["kind"].default
            return f'is not a key of kind "{current}". Remove it, or set `kind` to {" or ".join(kinds)}.'
    elsewhere = [key for key in all_keys() if key.endswith(f".{name}")]
    if elsewhere and not nearest(name, table.model_fields, cutoff=0.8):
        return f"is not a key here. Did you mean {' or '.join(elsewhere)}?"
    return f"is not a known key. {suggest(name, table.model_fields)}"
