"""Arrays on the GPU, against NumPy and SciPy."""

import functools
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import fft

from cbct_mbir.recon.learned.network import INPUTS, Network
from cbct_mbir.recon.objective import huber, penalties
from cbct_mbir.recon.objective.huber import HuberPenalty
from cbct_mbir.recon.objective.penalties import PerAxisHuberPenalty, QuadraticPenalty
from cbct_mbir.recon.solve import huber_preconditioner
from cbct_mbir.recon.solve.huber_preconditioner import HuberPreconditioner
from cbct_mbir.runtime import blocks
from cbct_mbir.runtime.array_ops import HOST, Halo
from cbct_mbir.runtime.arrays import constant
from cbct_mbir.runtime.blocks import on_host
from cbct_mbir.runtime.cuda import launches
from cbct_mbir.runtime.cuda.ops import DeviceArrayOps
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
    "stacked": lambda a, b: np.stack([a, a * b], axis=-1) @ b[0, 0, :2],
    "looked up": lambda a, b: blocks.look_up(np.floor(2 * b[:, 0, 0]) + 1, 2 * a) - b,
    "long": lambda a, b: functools.reduce(lambda total, k: total * a / (k + 2) + b, range(30), b),
    "deep": lambda a, b: functools.reduce(lambda x, _: np.where(x > 0, x - a, x * b) + abs(x), range(5), b),
    "whole numbers": lambda a, b: (3 * abs(a)).astype(np.uint8).astype(np.float32) + b,
    "joined": lambda a, b: np.concatenate([a[:, 1:], b[:2, :-1]]),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_expressions_mean_what_they_do_in_numpy(ops, name):
    a, b = noise(4, 5, 7), noise(4, 5, 7)[::-1] + np.float32(0.5)
    found = on_host(EXPRESSIONS[name](ops.put(a), ops.put(b)))
    with np.errstate(invalid="ignore"):
        expected = EXPRESSIONS[name](a, b)
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5, strict=True)


def random_program(seed, put):
    """Arithmetic, views and changes in place, in any order. Gives every array that is still held."""
    rng = np.random.default_rng(seed)
    arrays = [put(rng.standard_normal((4, 4, 6), np.float32)) for _ in range(3)]
    views = [
        lambda a: a,
        lambda a: a[...],
        lambda a: a[::-1],
        lambda a: a.swapaxes(0, 1),
        lambda a: a[:, :, ::-1],
    ]
    parts = [np.s_[...], np.s_[1:], np.s_[:, 2], np.s_[..., ::2]]
    functions = [
        np.add,
        np.subtract,
        np.maximum,
        lambda a, b, out=None: np.multiply(a, np.clip(b, -1, 1), out=out),
    ]

    def pick(choices):
        return choices[rng.integers(len(choices))]

    for _ in range(40):
        a, b, target = (pick(views)(pick(arrays)) for _ in range(3))
        action, part = rng.integers(7), pick(parts)
        if action < 2:
            arrays.append(pick(functions)(a, b if action else a[:1] * 0.5))
        elif action == 2:
            pick(functions)(a[part], b[part], out=target[part])
        elif action == 3:
            target[part] = a[part]
        elif action == 4:
            arrays.append(a - b)
            target[...] = arrays[-1]
        elif action == 5:
            target[part] = rng.standard_normal(target[part].shape, np.float32)
        elif len(arrays) > 2:
            arrays.pop(rng.integers(len(arrays)))
    return np.stack([on_host(each) for each in arrays])


def test_putting_arithmetic_off_changes_no_result(ops):
    for seed in range(60):
        found, expected = (random_program(seed, put) for put in (ops.put, np.array))
        np.testing.assert_allclose(found, expected, rtol=1e-6, err_msg=f"seed {seed}")


def test_a_transform_in_place_leaves_earlier_results_alone(ops):
    values = noise(3, 4, 5)
    doubled = (there := ops.put(values)) * 2
    ops.cosine_transform(there)
    np.testing.assert_array_equal(on_host(doubled), 2 * values)


@pytest.mark.parametrize("shape", [(70, 3, 50), (9, 6, 1), (1, 1, 3), (4, 1, 1)])
@pytest.mark.parametrize("planes", [1, 40])
def test_the_penalties_are_those_of_numpy(backend, monkeypatch, shape, planes):
    blockwise = DeviceArrayOps(backend.gpu, planes * shape[1] * shape[2])
    volume, direction = noise(2, *shape)

    def results(ops):
        there = ops.put(volume), ops.put(direction)
        for penalty in (
            QuadraticPenalty(3.0, ops),
            PerAxisHuberPenalty(3.0, 0.8, ops),
            HuberPenalty(3.0, 1.8, ops),
        ):
            penalty.add_gradient(there[0], gradient := ops.put(np.ones_like(volume)))
            yield from (on_host(gradient), penalty.along(*there)(0.3))

    found = list(results(blockwise))
    for module in (penalties, huber):
        monkeypatch.setattr(module, "stencils_for", lambda _: None)
    for each, expected in zip(found, results(HOST), strict=True):
        assert relative_error(each, expected) < 2e-6


@pytest.mark.parametrize("shape", [(70, 3, 50), (9, 41, 1), (1, 2, 3), (4, 1, 1)])
@pytest.mark.parametrize("planes", [1, 40])
def test_hubers_inner_steps_are_those_of_numpy(backend, monkeypatch, shape, planes):
    def pulls(ops):
        refiner = object.__new__(HuberPreconditioner)
        axes = [axis for axis in range(3) if shape[axis] > 1]
        refiner.ops, refiner.linear = ops, SimpleNamespace(axes=axes, beta=3.0)
        total, stiffness = ops.zeros(shape), Halo(ops.put(abs(noise(*shape))))
        memories = refiner._memories(total)
        for step in noise(3, *shape):
            ops.map(refiner._remember, Halo(ops.put(step)), *memories)
            pull = functools.partial(refiner._add_pulls, 0.5, 0.25)
            ops.map(pull, Halo(total, adds_to_next=True), *memories, stiffness)
        return on_host(total)

    found = pulls(DeviceArrayOps(backend.gpu, planes * shape[1] * shape[2]))
    monkeypatch.setattr(huber_preconditioner, "stencils_for", lambda _: None)
    assert relative_error(found, pulls(HOST)) < 2e-6


@pytest.mark.parametrize("shape", [(15, 17, 21), (1, 19, 16)])
def test_the_network_is_the_hosts(ops, shape):
    rng, inputs = np.random.default_rng(3), noise(*shape, INPUTS)
    count = Network.untrained(rng, is_flat=shape[0] == 1).values.size
    network = Network.from_values(0.1 * noise(count), is_flat=shape[0] == 1)
    there = Network([ops.put(each) for each in network.parameters])
    assert relative_error(on_host(there(ops.put(inputs))), network(inputs)) < 2e-6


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


def test_complex_values_are_copied_or_refused(ops):
    spectrum = blocks.real_fft(ops.put(noise(2, 3, 4)), 2)
    spectrum[0] = spectrum[1]
    np.testing.assert_allclose(on_host(spectrum), fft.rfft2(noise(2, 3, 4))[[1, 1]], atol=1e-5)
    with pytest.raises(TypeError):
        ops.zeros(spectrum.shape)[...] = spectrum


def test_nothing_reaches_the_host_by_accident(ops):
    there = ops.put(noise(2, 3, 4))
    for work in (np.asarray, np.median, np.sin, lambda a: np.add(noise(2, 3, 4), a, out=noise(2, 3, 4))):
        with pytest.raises(TypeError):
            work(there)
