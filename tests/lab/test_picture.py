"""The picture beside a volume is filled by its slices, whatever its shape, and shows its warnings."""

import numpy as np
import pytest
from PIL import Image

from cbct_mbir.geometry import Grid
from cbct_mbir.plots.slices import plot_slices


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
