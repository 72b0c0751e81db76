"""Arrays on the GPU, against NumPy and SciPy."""

import numpy as np
import pytest
from scipy import fft

from cbct_mbir.runtime import blocks
from cbct_mbir.runtime.arrays import constant
from cbct_mbir.runtime.blocks import on_host
from cbct_mbir.runtime.cuda import launches
from tests.builders import relative_error

pytestmark = pytest.mark.cuda


@pytest.fixture
def ops(backend):
    return backend.array_ops(0, 1, 1)


def noise(*shape):
    return np.random.default_rng(shape).standard_normal(shape, np.float32)


def shifted_in_place(a, b):
    a[1:] += a[:-1]
    a.swapaxes(0, 2)[::-2] = 3
    return a


EXPRESSIONS = {
    "views": lambda a, b: a[::-1, 2, None, 1::3] - b[..., -1:, :0:-3],
    "transposed": lambda a, b: a.swapaxes(0, 2) * b.swapaxes(0, 2)[:, :1],
    "overlapping": shifted_in_place,
    "masks": lambda a, b: np.where((a < b) & ~(a <= -1), -a, 2) * (b > 0),
    "not a number": lambda a, b: np.clip(np.maximum(np.log(a), b), -1, 1),
    "differences": lambda a, b: np.diff(a, axis=1).sum(axis=0) + np.diff(b, axis=1).mean(axis=-1)[0][:, None],
    "products": lambda a, b: b[0, :, :4] @ a[:, :4],
    "polynomial": lambda a, b: np.polyval(np.float32([0.5, -1, 2]), a) / np.hypot(1, b),
    "with NumPy's": lambda a, b: noise(5, 1) * a + constant(noise(9, 5, 7))[2:6, ::-1],
    "doubles": lambda a, b: blocks.inner_per_view(a, b) * 1e100 / blocks.inner_per_view(b, b),
    "joined": lambda a, b: np.concatenate([a[:, 1:], b[:2, :-1]]),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_expressions_mean_what_they_do_in_numpy(ops, name):
    a, b = noise(4, 5, 7), noise(4, 5, 7)[::-1] + np.float32(0.5)
    found = on_host(EXPRESSIONS[name](ops.put(a), ops.put(b)))
    with np.errstate(invalid="ignore"):
        expected = EXPRESSIONS[name](a, b)
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5, strict=True)


def test_work_too_large_for_one_grid_takes_several(ops, monkeypatch):
    monkeypatch.setattr(launches, "LARGEST_GRID", 2)
    values = noise(3, 5, 70, 9)
    np.testing.assert_array_equal(on_host(ops.put(values)[:, 1:, 1:, 1:] * 2), values[:, 1:, 1:, 1:] * 2)


def test_long_sums_keep_double_precision(ops):
    values = np.full((1, 1, 12001), 0.1, np.float32)
    assert ops.inner(*[ops.put(values)] * 2) == pytest.approx(12001 * float(values[0, 0, 0] ** 2), rel=1e-12)


@pytest.mark.parametrize("shape", [(2, 3, 1), (8, 15, 12), (7, 1, 22)])
def test_transforms_are_scipys(ops, shape):
    values = noise(*shape)
    for inverse, transform in enumerate((fft.dctn, fft.idctn)):
        found = on_host(ops.cosine_transform(ops.put(values), inverse=inverse))
        assert relative_error(found, transform(values, norm="ortho")) < 1e-6
    spectrum = blocks.real_fft(ops.put(values)[1:], 2)  # which is not aligned if a frame's size is odd
    np.testing.assert_allclose(on_host(spectrum), fft.rfft2(values[1:]), atol=1e-4)
    assert relative_error(on_host(blocks.inverse_real_fft(spectrum, shape[1:])), values[1:]) < 1e-6


def test_nothing_reaches_the_host_by_accident(ops):
    there = ops.put(noise(2, 3, 4))
    for work in (np.asarray, np.median, np.sin, lambda a: np.add(noise(2, 3, 4), a, out=noise(2, 3, 4))):
        with pytest.raises(TypeError):
            work(there)
