"""Runs cbct-mbir, and remembers each summary so that a finished step is not run again."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

CONFIGS = Path(__file__).parents[1] / "configs"


def cbct(*arguments: object) -> Any:
    words = list(map(str, arguments))
    print("cbct-mbir", *words, file=sys.stderr)
    done = subprocess.run(
        [sys.executable, "-m", "cbct_mbir", *words, "--json"], stdout=subprocess.PIPE, check=False
    )
    if done.returncode:
        sys.exit(done.returncode)
    return json.loads(done.stdout)


def make(output: Path, *arguments: object) -> Any:
    """Run a command that writes `output`, unless the same command already has."""
    record, words = output.with_suffix(".json"), list(map(str, arguments))
    if output.exists() and record.exists() and (saved := json.loads(record.read_text()))["command"] == words:
        return saved["summary"]
    output.parent.mkdir(parents=True, exist_ok=True)
    summary = cbct(*words, "-o", output, "--force", *["--resume"] * (words[0] == "reconstruct"))
    record.write_text(json.dumps({"command": words, "summary": summary}))
    return summary


def setting(section: str, **values: object) -> list[str]:
    return [
        word for key, value in values.items() for word in ("--set", f"{section}.{key}={json.dumps(value)}")
    ]


def report(path: Path, header: list[str], rows: list[list[Any]]) -> None:
    """Print a Markdown table, and write it to `path`."""
    cells = [[f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows]
    table = "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *cells))
    path.write_text(table)
    print(table)
