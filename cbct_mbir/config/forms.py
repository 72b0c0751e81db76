"""The forms that a setting may take, found from its type and put into words."""

import re
from collections.abc import Iterable
from functools import cache
from typing import Any

from cbct_mbir.config.yaml_text import Key
from cbct_mbir.settings import Config
from cbct_mbir.settings.geometry import PER_VIEW_KEYS

Form = dict[str, Any]  # a JSON schema with no alternatives

DEFAULT = "null for the default"
NULL: Form = {"type": "null"}
FILE: Form = {"type": "object", "properties": {"file": {"type": "string"}}}
IMAGE: Form = {"type": "array", "items": {"type": "array", "items": {"type": "number"}}}

# No type shows these, since they are turned into another form before the settings are checked.
SHORTHANDS: dict[Key, list[Form]] = {
    **{("geometry", key): [FILE] for key in ("angles_deg", *PER_VIEW_KEYS)},
    ("scan", "flip"): [{"enum": ["rows", "columns", "both"]}],
    ("scan", "mask"): [FILE, IMAGE],
    ("reconstruction", "network"): [FILE],
    ("system", "focal_spot_image"): [FILE | {"properties": FILE["properties"] | {"pixel_mm": {}}}],
}
BOUNDS = {
    "minimum": "at least",
    "exclusiveMinimum": "above",
    "maximum": "at most",
    "exclusiveMaximum": "below",
}


@cache
def _schema() -> dict[str, Any]:
    return Config.model_json_schema()


def _alternatives(schema: dict[str, Any]) -> list[Form]:
    if "$ref" in schema:
        return [_schema()["$defs"][schema["$ref"].rpartition("/")[2]]]
    parts = schema.get("anyOf") or schema.get("allOf")  # pydantic 2.8 wraps a lone reference in the latter
    return [form for part in parts for form in _alternatives(part)] if parts else [schema]


def _item(form: Form) -> dict[str, Any]:
    """What a list holds. No setting mixes types in one."""
    return dict(form["items"] if "items" in form else form["prefixItems"][0])


def _inside(form: Form, step: str | int) -> list[Form]:
    if form.get("type") == "array" and isinstance(step, int):
        return _alternatives(_item(form))
    return _alternatives(form["properties"][step]) if step in form.get("properties", ()) else []


def _typed(key: Key) -> list[Form]:
    forms = [_schema()]
    for step in key:
        forms = [inner for form in forms for inner in _inside(form, step)]
    return forms


def forms_of(key: Key) -> list[Form]:
    """The forms of a section, a setting or a part of one, apart from null. An unknown key has none."""
    return [form for form in _typed(key) if form != NULL] + SHORTHANDS.get(key, [])


def keys_in(key: Key) -> list[str]:
    """The keys that this one may hold, in any of its forms."""
    return [name for form in forms_of(key) for name in form.get("properties", ())]


def _figure(number: float) -> str:
    return re.sub(r"e\+?(-?)0*", r"e\1", f"{number:g}")


def _range(form: Form) -> str:
    if "minimum" in form and "maximum" in form:
        return f" from {_figure(form['minimum'])} to {_figure(form['maximum'])}"
    limits = " and ".join(
        f"{words} {_figure(form[bound])}" for bound, words in BOUNDS.items() if bound in form
    )
    return f" of {limits}" if limits.startswith("at ") else f" {limits}".rstrip()


def _length(form: Form) -> str:
    least, most = form.get("minItems", 0), form.get("maxItems")
    return "" if most is None else f"{most} " if least == most else f"{least} to {most} "


def _phrases(form: Form, *, plural: bool = False) -> list[str]:
    """Phrases for the values that a form allows, such as "a number above 0". A choice gives its words."""
    article, ending = ("", "s") if plural else ("a ", "")
    if words := form.get("enum") or ([form["const"]] if "const" in form else []):
        return [f"words (each {_either(words)})"] if plural else list(map(str, words))
    match form["type"]:
        case "boolean":
            return ["true", "false"]
        case "number":
            return [f"{article}number{ending}{_range(form)}"]
        case "integer":
            return [f"{article}whole number{ending}{_range(form)}"]
        case "array":
            items = (text for item in _alternatives(_item(form)) for text in _phrases(item, plural=True))
            return [f"{article}list{ending} of {_length(form)}{_either(items)}"]
        case "object":
            return ["{" + ", ".join(f"{name}: ..." for name in form["properties"]) + "}"]
        case _:
            return ["text"]


def _either(phrases: Iterable[str]) -> str:
    *others, last = dict.fromkeys(phrases)
    comma = len(others) > 1 or last == DEFAULT  # or "a list of numbers or null" would offer nulls in the list
    return f"{', '.join(others)}{',' * comma} or {last}" if others else last


def in_words(key: Key) -> str:
    """Every form of a known key, as in "a number above 0, auto, or null for the default"."""
    phrases = [phrase for form in forms_of(key) for phrase in _phrases(form)]
    takes_null = len(key) == 2 or NULL in _typed(key)  # merging drops a setting's null, whatever its type
    return _either(phrases + [DEFAULT] * takes_null)
