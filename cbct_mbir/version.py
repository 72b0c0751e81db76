"""The product's version, which names the commit that it was made from."""

import re
import subprocess
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

CHECKOUT = Path(__file__).parents[1]  # it has a .git only in an editable install


def _checked_out_commit() -> str | None:
    if (CHECKOUT / ".git").exists():
        with suppress(OSError, subprocess.CalledProcessError):
            return subprocess.check_output(
                ["git", "-C", CHECKOUT, "rev-parse", "HEAD"], text=True, stderr=subprocess.DEVNULL
            )
    return None


@cache
def product_version() -> str:
    """The installed version. If an editable install's checkout has moved on, it names that commit."""
    installed, commit = metadata.version("cbct-mbir"), _checked_out_commit()
    if commit is None or f"+g{commit[:7]}" in installed:
        return installed
    return re.sub(r"(\.post|\+).*", "", installed) + f"+g{commit[:9]}"
