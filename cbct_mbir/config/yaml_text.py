"""A YAML parser that accepts text as people save and type it, and records the line of every key."""

import codecs
import re
from dataclasses import dataclass, field
from typing import Any

import yaml

from cbct_mbir.errors import InputError

# Far past any real config. They stop a wrong file, or aliases of aliases, from taking all the memory.
MOST_BYTES, MOST_VALUES, DEEPEST = 4 << 20, 300_000, 12

Key = tuple[str | int, ...]

INTEGER = re.compile(r"[-+]?\d+(_\d{3})*", re.ASCII)
REAL = re.compile(r"[-+]?(\d+(_\d{3})*\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
WORDS = {
    "": None,
    "~": None,
    "null": None,
    "true": True,
    "yes": True,
    "on": True,
    "false": False,
    "no": False,
    "off": False,
}
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32. Bytes of a legacy code page become U+FFFD, harmless in a comment."""
    encoding = next((name for mark, name in MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    return data.decode(encoding, errors="replace").rstrip("\x1a\0")


def _scalar(node: yaml.ScalarNode) -> Any:
    """The value of a YAML scalar. PyYAML itself would read 1e6 as text, 010 as eight and 1:30 as ninety."""
    text = node.value
    if node.style:
        return text
    if len(text) < 100 and INTEGER.fullmatch(text):
        return int(text)
    return float(text) if REAL.fullmatch(text) else WORDS.get(text.lower(), text)


@dataclass
class Document:
    """Parses one text, noting the line of every key."""

    name: str
    lines: dict[Key, int] = field(default_factory=dict)
    values: int = 0

    def _refuse(self, node: yaml.Node, cause: str) -> InputError:
        return InputError(f"{self.name}, line {node.start_mark.line + 1}: {cause}")

    def parse(self, text: str) -> Any:
        """Parse the text into plain dicts, lists and scalars."""
        text = text.replace("\xa0", " ").replace("\u2212", "-")  # as pasted from a web page
        text = re.sub(r"[ \t]+(?=\r?$)", "", text, flags=re.MULTILINE)
        try:
            root = yaml.compose(text, yaml.SafeLoader)
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line + 1 if error.problem_mark else 1
            cause = "YAML takes spaces, not tabs" if "\\t" in str(error.problem) else error.problem
            raise InputError(f"{self.name}, line {line}: {cause}.") from error
        except (yaml.YAMLError, ValueError) as error:
            raise InputError(f"{self.name} is not YAML text ({str(error).splitlines()[0]}).") from error
        except RecursionError as error:
            raise InputError(f"{self.name} is nested more than {DEEPEST} deep.") from error
        return None if root is None else self._build(root, (), 0)

    def _build(self, node: yaml.Node, key: Key, depth: int) -> Any:
        self.values += 1
        if self.values > MOST_VALUES or depth > DEEPEST:
            raise self._refuse(
                node, f"more than {MOST_VALUES} values or {DEEPEST} levels, counting aliases in full."
            )
        self.lines.setdefault(key, node.start_mark.line + 1)
        if isinstance(node, yaml.ScalarNode):
            if "\ufffd" in node.value:
                raise self._refuse(node, "this is not UTF-8 text. Save the file as UTF-8.")
            return _scalar(node)
        if isinstance(node, yaml.SequenceNode):
            return [self._build(item, (*key, index), depth + 1) for index, item in enumerate(node.value)]
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for name, value in node.value:
            if not isinstance(name, yaml.ScalarNode):
                raise self._refuse(name, "a key must be a plain name.")
            if name.value == "<<" and isinstance(value, yaml.MappingNode):
                merged |= self._build(value, key, depth + 1)
                continue
            if name.value in own:
                raise self._refuse(
                    name, f"{name.value} is repeated from line {self.lines[*key, name.value]}."
                )
            self.lines[*key, name.value] = name.start_mark.line + 1
            own[name.value] = self._build(value, (*key, name.value), depth + 1)
        return merged | own
