"""`--vary SECTION.KEY=A,B,C`: the values to try, and every combination of them."""

import itertools
import json
from collections.abc import Sequence

from cbct_mbir.config.yaml_text import Document
from cbct_mbir.errors import InputError

Variation = tuple[str, ...]  # a SECTION.KEY=VALUE for each key that is varied, as `--set` takes them


def _settings(text: str) -> list[str]:
    key, equals, written = text.partition("=")
    values = Document(f"--vary {text}").parse(f"[{written}]") if equals and "." in key else None
    if not values:
        raise InputError(
            f"--vary {text}: write it as SECTION.KEY=A,B,C, such as geometry.axis_column=511,512,513."
        )
    is_word = [isinstance(value, str) and value.replace("-", "").isalpha() for value in values]
    return [
        f"{key.strip()}={value if word else json.dumps(value)}"
        for value, word in zip(values, is_word, strict=True)
    ]


def variations(texts: Sequence[str]) -> list[Variation]:
    """Every combination of the options' values. The last option's changes fastest."""
    keys = [text.partition("=")[0].strip() for text in texts]
    if repeated := [key for key in keys if keys.count(key) > 1]:
        raise InputError(
            f"--vary names {repeated[0]} twice. Give all its values at once, with commas between."
        )
    return list(itertools.product(*map(_settings, texts)))
