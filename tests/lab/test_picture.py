"""The picture beside a volume is filled by its slices, whatever its shape, and shows its warnings."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

from cbct_mbir.geometry import Grid
from cbct_mbir.plots.slices import plot_slices
from tests.scans import small_job


@pytest.mark.parametrize(
    ("shape", "warnings"), [((1, 60, 60), 0), ((4, 200, 200), 1), ((25, 60, 50), 30), ((90, 40, 40), 0)]
)
def test_slices_fill_the_picture(tmp_path, shape, warnings):
    sections = [np.zeros(np.delete(shape, normal)) for normal in range(3)]
    texts = ["$x^{ is no formula. " * 4] * warnings
    plot_slices(tmp_path / "v.png", sections, Grid(shape=shape, voxel_mm=(1, 1, 1)), "a title", (0, 1), texts)
    red, _, blue = np.moveaxis(np.asarray(Image.open(tmp_path / "v.png").convert("RGB"), int), 2, 0)
    is_banner = np.median(red - blue, axis=1) > 30
    assert is_banner.any() == bool(warnings) and is_banner.mean() < 0.35
    assert (red[~is_banner] == 0).mean() > 1 / 3


@pytest.mark.parametrize(
    ("output", "label", "ends"),
    [
        ("{}", "attenuation, 1/mm", (0, 0.04)),
        ("{units: hu, water_per_mm: 0.02}", "attenuation, HU", (-1000, 1000)),
        ("{units: density, density_scale: {slope: 1000, intercept: -5}}", "density, mg/cm3", (-5, 35)),
    ],
)
def test_the_colour_bar_is_in_the_units_asked_for(drawing_cli, tmp_path, monkeypatch, output, label, ends):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, path, **_: (figures.append(figure), path.touch()))
    (tmp_path / "units.yaml").write_text(f"output: {output}")
    settings = ["-c", tmp_path / "units.yaml", "--set=output.window_per_mm=[0, 0.04]"]
    drawing_cli.summary(*small_job(tmp_path, method="fdk"), *settings)
    (bar,) = (axes for axes in figures[0].axes if axes.get_ylabel() == label)
    assert bar.get_ylim() == pytest.approx(ends)
