"""The command line, with an empty file for `reconstruct`'s picture. It never imports Matplotlib for that."""

import sys
from types import SimpleNamespace

from cbct_mbir.cli import main


def leave_empty(path, *_):
    path.touch()


if __name__ == "__main__":
    sys.modules["cbct_mbir.plots.slices"] = SimpleNamespace(plot_slices=leave_empty)
    main()
