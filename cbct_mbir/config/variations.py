"""`--vary SECTION.KEY=A,B,C`: the values to try, and every combination of them.

Keys vary together if they share an option, as in `--vary KEY,KEY=[A,X],[B,Y]`.
"""

import itertools
import json
from collections.abc import Sequence

from cbct_mbir.config.yaml_text import Document
from cbct_mbir.errors import InputError

Variation = tuple[str, ...]  # a SECTION.KEY=VALUE for each key that is varied, as `--set` takes them


def _keys(text: str) -> list[str]:
    return [key.strip() for key in text.partition("=")[0].split(",")]


def _as_text(value: object) -> str:
    return value if isinstance(value, str) and value.replace("-", "").isalpha() else json.dumps(value)


def _settings(text: str) -> list[Variation]:
    """The settings for each of one option's values."""
    keys, (_, equals, written) = _keys(text), text.partition("=")
    is_named = equals and all("." in key for key in keys)
    if not (values := Document(f"--vary {text}").parse(f"[{written}]") if is_named else None):
        raise InputError(
            f"--vary {text}: write it as SECTION.KEY=A,B,C, such as geometry.axis_column=511,512,513."
        )
    groups = values if len(keys) > 1 else [[value] for value in values]
    if not all(isinstance(group, list) and len(group) == len(keys) for group in groups):
        raise InputError(f"--vary {text}: give each step as a list of {len(keys)} values, in [brackets].")
    return [
        tuple(f"{key}={_as_text(value)}" for key, value in zip(keys, group, strict=True)) for group in groups
    ]


def variations(texts: Sequence[str]) -> list[Variation]:
    """Every combination of the options' values. The last option's changes fastest."""
    keys = [key for text in texts for key in _keys(text)]
    if repeated := [key for key in keys if keys.count(key) > 1]:
        raise InputError(
            f"--vary names {repeated[0]} twice. Give all its values at once, with commas between."
        )
    return [tuple(itertools.chain(*parts)) for parts in itertools.product(*map(_settings, texts))]
