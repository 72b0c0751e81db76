"""The derivatives by which edges in a slice are fitted."""

import numpy as np
import pytest
from scipy import ndimage

from cbct_mbir.estimate.blur.object_edges import _Patch


@pytest.mark.parametrize("seed", range(6))
def test_the_jacobian_is_that_of_finite_differences(seed):
    rng = np.random.default_rng(seed)
    disc = ndimage.gaussian_filter(1.0 * (np.hypot(*np.ogrid[-20:21, -32:9]) < 12), 1.5)
    bands = disc + 0.05 * rng.standard_normal((2, *disc.shape))
    patch = _Patch(bands, np.ones(disc.shape, bool), 20, 20, rng.uniform(-0.3, 0.3), 7.0)
    shape = np.array([3, 0, 0, 0, 0, 4] + rng.uniform(-1, 1, 6) * [1, 1, 0.2, 0.05, 0.5, 1])[: 5 + seed % 2]
    differences = [
        (patch.residual(shape + step) - patch.residual(shape - step)) / 2e-6
        for step in 1e-6 * np.eye(len(shape))
    ]
    assert patch.jacobian(shape) == pytest.approx(np.transpose(differences), abs=1e-5)
