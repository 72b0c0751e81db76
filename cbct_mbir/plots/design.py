"""The picture of `evaluate design`."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np

from cbct_mbir.design.prediction import Prediction
from cbct_mbir.design.tasks import DetectionTask
from cbct_mbir.plots.quality import FREQUENCY, POWER
from cbct_mbir.plots.style import plain, saved_figure

MOST_SHOWN = 30  # of the designs, which are then the best
LONGEST_LABEL = 60


def _listed(values: Iterable[object]) -> str:
    text = ", ".join(map(str, values))
    return plain(text if len(text) <= LONGEST_LABEL else f"{text[: LONGEST_LABEL - 3]}...")


def plot_designs(
    path: Path,
    settings: Sequence[Mapping[str, Any]],
    predictions: Sequence[Prediction],
    task: DetectionTask,
    center_mm: Sequence[float],
) -> None:
    """Each design's MTF and noise power spectrum, above a bar for its detectability in the same colour."""
    shown = np.sort(np.argsort([-found.detectability for found in predictions])[:MOST_SHOWN]).tolist()
    colours = mpl.colormaps["turbo"](np.linspace(0.05, 0.95, len(shown)))
    colours = mpl.colormaps["tab10"](range(len(shown))) if len(shown) <= 10 else colours
    heights = (3.6, 1.1 + 0.24 * len(shown))
    with saved_figure(path, figsize=(11, sum(heights) + 0.3)) as figure:
        layout = figure.add_gridspec(2, 1, height_ratios=heights)
        above, below = figure.add_subfigure(layout[0]), figure.add_subfigure(layout[1])
        subject = (
            f"a {task.kind.replace('-', ' ')} of {task.size_mm:g} mm and {task.contrast_per_mm:g} per mm"
        )
        (mtf, power), bars = above.subplots(1, 2), below.subplots()
        for place, (index, colour) in enumerate(zip(shown, colours, strict=False)):
            found = predictions[index]
            # Later curves are thinner, so that those under them still show.
            style = {"color": colour, "linewidth": 1 + 2 * (1 - (place + 1) / len(shown))}
            mtf.plot(found.frequency_per_mm, np.abs(found.mtf), **style)
            power.semilogy(found.frequency_per_mm, found.nps, **style)
            bars.bar_label(bars.barh(place, found.detectability, color=colour), fmt="%.3g", padding=3)
        peaks = [float(predictions[index].nps.max()) for index in shown]
        mtf.set(xlabel=FREQUENCY, ylabel="MTF", xlim=(0, None), ylim=(0, None))
        power.set(xlabel=FREQUENCY, ylabel=POWER, xlim=(0, None), ylim=(min(peaks) / 100, 2 * max(peaks)))
        mtf.grid()
        power.grid()
        keys = list(dict.fromkeys(key for each in settings for key in each))
        names = [
            _listed([settings[i].get(key, "-") for key in keys] or [predictions[i].method]) for i in shown
        ]
        bars.set_yticks(range(len(shown)), names)
        bars.set_title(plain(", ".join(keys)), loc="left")
        bars.secondary_yaxis("right").set_yticks(
            range(len(shown)),
            [f"edge {predictions[i].fwhm_mm:.3g} mm, variance {predictions[i].variance:.2g}" for i in shown],
        )
        bars.set(
            xlabel=f"detectability of {subject}",
            xlim=(0, 1.1 * max(found.detectability for found in predictions)),
            ylim=(len(shown) - 0.4, -0.6),
        )
        which = f": the best {len(shown)} of {len(predictions)}" * (len(shown) < len(predictions))
        above.suptitle(f"Predicted at z, y, x = {', '.join(f'{each:g}' for each in center_mm)} mm{which}")
