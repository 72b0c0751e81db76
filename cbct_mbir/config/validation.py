"""Checks merged settings, and says where a wrong one came from."""

import difflib
import re
import reprlib
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import ValidationError

from cbct_mbir.config.forms import forms_of, in_words, keys_in
from cbct_mbir.config.layers import Layer, merge
from cbct_mbir.config.yaml_text import Key
from cbct_mbir.errors import InputError
from cbct_mbir.settings import Config

# Words for pydantic's errors about a value that has the right form but is out of bounds.
FAULTS = {
    "greater_than": "too small",
    "greater_than_equal": "too small",
    "less_than": "too large",
    "less_than_equal": "too large",
    "finite_number": "not finite",
    "int_from_float": "not whole",
    "missing": "too short",
    "too_short": "too short",
    "too_long": "too long",
}
UNKNOWN_KEY = ("extra_forbidden", "invalid_key")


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
    if len(key) > 2:
        known = [_dotted((*key[:-1], name)) for name in keys_in(key[:-1])]
    else:
        known = keys_in(())
        known += [f"{section}.{name}" for section in known for name in keys_in((section,))]
    name, wanted = str(key[-1]).lower(), _dotted(key).lower()
    moved = [candidate for candidate in known if candidate.rpartition(".")[2] == name]
    return (moved or difflib.get_close_matches(wanted, known, 1, cutoff=0))[0]


def _other_kinds(setting: Key, value: Any) -> list[str]:
    """The names of a setting's mapping forms, except the form that shares most keys with the value."""
    if not isinstance(value, dict):
        return []
    kinds = [form for form in forms_of(setting) if "title" in form and "properties" in form]
    kinds.sort(key=lambda form: -len(value.keys() & form["properties"]))
    return [form["title"] for form in kinds[1:]]


def _meant(error: ValidationError, values: dict[str, Any]) -> Mapping[str, Any]:
    """Pick the failure of the form that the user meant: the deepest, since pydantic reports one per form."""
    problems = error.errors()
    setting = problems[0]["loc"][:2]
    others = _other_kinds(*_follow(values, setting))
    rivals = [
        problem
        for problem in problems
        if problem["loc"][:2] == setting and not any(kind in str(problem["loc"][2:3]) for kind in others)
    ]
    return max(
        rivals or problems,
        key=lambda problem: (
            len(_follow(values, problem["loc"])[0]),
            problem["type"] in (*FAULTS, "value_error"),
        ),
    )


def _choice(key: Key) -> str:
    """A sentence that lists a setting's forms, to add to an error. Empty if it has only one form."""
    return f" {_dotted(key)} takes {in_words(key)}." if len(forms_of(key)) > 1 else ""


def _wrong_value(key: Key, value: Any, fault: str | None = None) -> str:
    found = f"{_dotted(key)} is {reprlib.repr(value)}"
    if len(key) < 2:
        return f"{found}. It should hold keys and values."
    if isinstance(value, str) and re.fullmatch(r"[-+]?[\d.]+,[\d,.]+", value):
        found += ". Write numbers with a decimal point and no commas, and lists in [brackets]"
    elif fault and not isinstance(value, bool):
        found += f", which is {fault}"
    return f"{found}. It takes {in_words(key)}."


def _explain(error: ValidationError, values: dict[str, Any], layers: list[Layer]) -> str:
    problem = _meant(error, values)
    key, value = _follow(values, problem["loc"])
    where, name, kind = _origin(layers, key), _dotted(key), problem["type"]
    if kind == "missing" and isinstance(value, dict):
        return f"{where}: {name} needs {problem['loc'][-1]}.{_choice(key)}"
    if kind == "value_error":
        return f"{where}: in {name}, {problem['msg'].removeprefix('Value error, ')}."
    if kind in UNKNOWN_KEY and key[-1] not in keys_in(key[:-1]):
        return f"{where}: {name} is not a setting. Did you mean {_nearest(key)}?{_choice(key[:-1])}"
    # The mapping mixes the keys of two forms, or has one that passes for the name of a type.
    if kind in UNKNOWN_KEY or not forms_of(key):
        key, value = _follow(values, key[:2])
    return f"{where}: {_wrong_value(key, value, FAULTS.get(kind))}"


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
        choice = f" It takes {in_words(key)}."
        raise InputError(f"{_origin(layers, key)}: {_dotted(key)} needs a number, not yes or no.{choice}")
    return config
