"""The C++ for the work between projections, against matrices and against the same in NumPy."""

import json
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from cbct_mbir.recon.objective import huber, penalties
from cbct_mbir.recon.objective.huber import HuberPenalty
from cbct_mbir.recon.objective.penalties import PerAxisHuberPenalty, QuadraticPenalty
from cbct_mbir.recon.solve.huber_preconditioner import HuberPreconditioner
from cbct_mbir.recon.solve.preconditioner import _curvature
from cbct_mbir.runtime import _cpu, stencils
from cbct_mbir.runtime.array_ops import HOST, Halo
from cbct_mbir.runtime.compiled import KERNELS, cosine_transform
from tests.builders import relative_error
from tests.scans import run_process


def test_the_environment_chooses_the_kernels():
    done = run_process("doctor", "--json", CBCT_MBIR_KERNELS=KERNELS[-1])
    assert f" {KERNELS[-1]} kernels" in json.loads(done.stdout)["backends"]["cpu"]["description"]
    done = run_process("doctor", CBCT_MBIR_KERNELS="MMX")
    assert done.returncode == 2 and all(name in done.stderr for name in ("MMX", *KERNELS))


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
@pytest.mark.parametrize(
    "penalty", [QuadraticPenalty(3.0), PerAxisHuberPenalty(3.0, 0.8), HuberPenalty(3.0, 1.8)]
)
def test_the_compiled_penalties_are_those_of_numpy(monkeypatch, penalty, shape):
    monkeypatch.setattr("cbct_mbir.runtime.threads.BLOCK_ELEMENTS", 12)
    volume, direction = np.random.default_rng(1).standard_normal((2, *shape), np.float32)

    def results():
        gradient = np.ones_like(volume)
        penalty.add_gradient(volume, gradient)
        return gradient, penalty.along(volume, direction)(0.3)

    compiled = results()
    for module in (penalties, huber):
        monkeypatch.setattr(module, "stencils_for", lambda _: None)
    for found, expected in zip(compiled, results(), strict=True):
        assert relative_error(found, expected) < 2e-6


@pytest.mark.parametrize("kernels", KERNELS)
@pytest.mark.parametrize("shape", [(7, 5, 37), (9, 41, 1), (1, 2, 3), (4, 1, 1)])
def test_hubers_compiled_inner_steps_are_those_of_numpy(monkeypatch, kernels, shape):
    monkeypatch.setattr("cbct_mbir.runtime.threads.BLOCK_ELEMENTS", 100)
    monkeypatch.setattr(stencils, "KERNELS", [kernels])
    rng, axes = np.random.default_rng(2), [axis for axis in range(3) if shape[axis] > 1]
    volume, *values = rng.standard_normal((1 + len(axes), *shape), np.float32)
    stiffness, refiner = rng.random(shape, np.float32), object.__new__(HuberPreconditioner)
    refiner.linear = SimpleNamespace(axes=axes, beta=3.0)
    bits = np.zeros((3, *shape), np.uint32)
    bits[axes] = np.array(values).view(np.uint32) >> 11
    packed = np.stack([bits[0] << 11 | bits[2] >> 10, bits[1] << 11 | bits[2] & 1023], axis=1)

    def unpacked(memory):
        first, second = memory.swapaxes(0, 1)
        parts = np.array([first >> 11, second >> 11, (first & 2047) << 10 | second & 1023])
        return (parts[axes] << 11).view(np.float32)

    def remember(memories):
        HOST.map(refiner._remember, Halo(volume), *memories)
        return memories, volume

    def pull(memories):
        total = np.zeros_like(volume)
        operands = (Halo(total, adds_to_next=True), *memories, Halo(stiffness))
        HOST.map(partial(refiner._add_pulls, 0.5, 0.25), *operands)
        return memories, total

    for stage in (remember, pull):
        (rounded, found), (exact, expected) = stage([packed.copy()]), stage(unpacked(packed))
        assert relative_error(found, expected) < 2e-6
        np.testing.assert_allclose(unpacked(rounded[0]), exact, rtol=2**-13, atol=2e-6)


def test_the_compiled_division_by_the_curvature_is_that_of_numpy():
    rng = np.random.default_rng(3)
    modes = rng.standard_normal((3, 5, 37), np.float32)
    across, along = (list(rng.random((3, *shape), np.float32) + 0.1) for shape in ((3, 5, 1), (37,)))
    expected = modes / _curvature(across, along, 0.25)
    _cpu.divide_by_curvature(modes, across, along, 0.25)
    np.testing.assert_allclose(modes, expected, rtol=1e-5)
