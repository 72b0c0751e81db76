"""The C++ for the work between projections, against matrices and against the NumPy that a GPU runs."""

import numpy as np
import pytest

from cbct_mbir.recon.objective import penalties
from cbct_mbir.recon.objective.penalties import HuberPenalty, QuadraticPenalty
from cbct_mbir.runtime.compiled import KERNELS, cosine_transform
from tests.builders import relative_error


def cosine_matrix(length):
    k, n = np.ogrid[:length, :length]
    return np.cos(np.pi * k * (2 * n + 1) / (2 * length)) * np.sqrt(np.where(k, 2, 1) / length)


@pytest.mark.parametrize("kernels", KERNELS)
@pytest.mark.parametrize("shape", [(2, 3, 4), (5, 7, 11), (36, 1, 77), (13, 40, 18), (66, 64, 135)])
def test_the_cosine_transform_is_its_matrix(kernels, shape):
    values = np.random.default_rng(0).standard_normal(shape, np.float32)
    for axis, length in enumerate(shape):
        for inverse, matrix in ((False, cosine_matrix(length).T), (True, cosine_matrix(length))):
            found = cosine_transform(values.copy(), axis, inverse=inverse, kernels=kernels)
            assert relative_error(found.swapaxes(axis, 2), values.swapaxes(axis, 2) @ matrix) < 5e-7


@pytest.mark.parametrize("shape", [(7, 5, 300), (9, 6, 1), (1, 1, 3), (4, 1, 1), (3, 2, 2)])
@pytest.mark.parametrize("penalty", [QuadraticPenalty(3.0), HuberPenalty(3.0, 0.8)])
def test_the_compiled_penalties_are_those_of_numpy(monkeypatch, penalty, shape):
    monkeypatch.setattr("cbct_mbir.runtime.threads.BLOCK_ELEMENTS", 12)
    volume, direction = np.random.default_rng(1).standard_normal((2, *shape), np.float32)

    def results():
        gradient = np.ones_like(volume)
        penalty.add_gradient(volume, gradient)
        return gradient, penalty.along(volume, direction)(0.3)

    compiled = results()
    monkeypatch.setattr(penalties, "is_compiled_for", lambda _: False)
    for found, expected in zip(compiled, results(), strict=True):
        assert relative_error(found, expected) < 2e-6
