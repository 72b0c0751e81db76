"""Checks merged settings, and says where a wrong one came from."""

import difflib
import re
import reprlib
from collections.abc import Iterator
from typing import Any

from pydantic import ValidationError

from cbct_mbir.config.layers import Layer, merge
from cbct_mbir.config.yaml_text import Key
from cbct_mbir.errors import InputError
from cbct_mbir.settings import Config


def _follow(values: Any, path: Key) -> tuple[Key, Any]:
    """The part of an error's path that exists: pydantic also puts the names of types in it."""
    found: Key = ()
    for step in path:
        in_list = isinstance(values, list | tuple) and isinstance(step, int) and step < len(values)
        if in_list or (isinstance(values, dict) and step in values):
            found, values = (*found, step), values[step]
    return found, values


def _origin(layers: list[Layer], key: Key) -> str:
    for layer in reversed(layers):
        if _follow(layer.values, key)[0] == key:
            return f"{layer.name}, line {layer.lines[key]}" if key in layer.lines else layer.name
    return "the settings"


def _dotted(key: Key) -> str:
    return "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in key).lstrip(".")


def _nearest(key: Key) -> str:
    schema = Config.model_json_schema()
    known: list[str] = list(schema["properties"])
    for section, described in schema["properties"].items():
        (model,) = re.findall(r"#/\$defs/(\w+)", str(described))
        known += [f"{section}.{name}" for name in schema["$defs"][model]["properties"]]
    if len(key) > 2:
        known = [
            _dotted((*key[:-1], name)) for model in schema["$defs"].values() for name in model["properties"]
        ]
    name, wanted = str(key[-1]).lower(), _dotted(key).lower()
    moved = [candidate for candidate in known if candidate.rpartition(".")[2] == name]
    return (moved or difflib.get_close_matches(wanted, known, 1, cutoff=0))[0]


def _explain(error: ValidationError, values: dict[str, Any], layers: list[Layer]) -> str:
    problems = [(*_follow(values, problem["loc"]), problem) for problem in error.errors()]
    # A key that allows several forms fails once for each. The deepest failure is the form that was meant.
    rivals = [found for found in problems if found[0][:2] == problems[0][0][:2]]
    key, value, problem = max(
        rivals, key=lambda found: (len(found[0]), not found[2]["type"].endswith("_type"))
    )
    where, name = _origin(layers, key), _dotted(key)
    if problem["type"] == "extra_forbidden":
        return f"{where}: {name} is not a setting. Did you mean {_nearest(key)}?"
    if problem["type"] == "missing" and isinstance(value, dict):
        return f"{where}: {name} needs {problem['loc'][-1]}."
    if problem["type"] == "value_error":
        return f"{where}: in {name}, {problem['msg'].removeprefix('Value error, ')}."
    advice = {"missing": "The list is too short", "model_type": "It should hold keys and values"}.get(
        problem["type"]
    )
    if isinstance(value, str) and re.fullmatch(r"[-+]?[\d.]+,[\d,.]+", value):
        advice = "Write numbers with a decimal point and no commas, and lists in [brackets]"
    return f"{where}: {name} is {reprlib.repr(value)}. {advice or problem['msg']}."


def _yes_or_no_as_numbers(given: Any, taken: Any, key: Key = ()) -> Iterator[Key]:
    if isinstance(given, bool) and not isinstance(taken, bool):
        yield key
    elif isinstance(given, dict | list):
        for step in given if isinstance(given, dict) else range(len(given)):
            yield from _yes_or_no_as_numbers(given[step], taken[step], (*key, step))


def validate(layers: list[Layer]) -> Config:
    """The layers merged into a Config. A wrong setting is refused, with the place that it came from."""
    values = merge(layers)
    try:
        config = Config.model_validate(values)
    except ValidationError as error:
        raise InputError(_explain(error, values, layers)) from None
    for key in _yes_or_no_as_numbers(values, config.model_dump()):
        raise InputError(f"{_origin(layers, key)}: {_dotted(key)} needs a number, not yes or no.")
    return config
