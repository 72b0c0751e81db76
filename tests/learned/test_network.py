"""The network's arithmetic and the filters around it, against plain sums."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from cbct_mbir.errors import InputError
from cbct_mbir.recon.learned import filters, sizes
from cbct_mbir.recon.learned.denoiser import Denoiser
from cbct_mbir.recon.learned.network import INPUTS, WIDTH, Network, inner_part
from cbct_mbir.runtime import _cpu
from cbct_mbir.runtime.compiled import KERNELS
from tests.builders import relative_error

FLAT_OR_NOT = pytest.mark.parametrize("is_flat", [False, True], ids=["volume", "image"])


def convolution(source, weights):
    windows = np.lib.stride_tricks.sliding_window_view(source, weights.shape[:3], (0, 1, 2))
    return np.einsum("xyziabc,abcio->xyzo", windows, weights, optimize=True)


def output_in_doubles(parameters, inputs):
    """The network with each layer padded by zeros, as it is trained."""
    count, state = len(parameters) // 2, 0
    for layer, (weights, bias) in enumerate(zip(parameters[:count], parameters[count:-1], strict=True)):
        source = np.maximum(state, 0) if layer else inputs.astype(float)
        state = (
            state
            + bias
            + convolution(np.pad(source, [(t // 2,) * 2 for t in (*weights.shape[:3], 1)]), weights)
        )
    return np.concatenate([state, np.maximum(state, 0), inputs], axis=-1) @ parameters[-1]


def random_network(rng, is_flat):
    network = Network.untrained(rng, is_flat=is_flat)
    return Network(
        [np.float32(p + 0.2 * rng.standard_normal(p.shape) * (p.ndim == 1)) for p in network.parameters]
    )


@pytest.mark.parametrize("kernels", KERNELS)
def test_the_compiled_convolution_and_its_gradient_are_the_plain_sums(kernels):
    rng = np.random.default_rng(0)
    for _ in range(12):
        taps, shape = rng.choice([1, 3], 3), rng.integers(1, (4, 4, 30))
        inputs, outputs = rng.choice([1, INPUTS, 7, WIDTH]), WIDTH * rng.integers(1, 3)
        source = rng.standard_normal((*(shape + taps - 1), inputs), np.float32)
        weights = rng.standard_normal((*taps, inputs, outputs), np.float32)
        around = rng.standard_normal((*(shape + 2), outputs), np.float32)
        expected, target = around.astype(float), inner_part(around, (1, 1, 1))
        inner_part(expected, (1, 1, 1))[...] += convolution(source, weights)
        _cpu.add_convolution(source, weights, target, kernels)
        assert relative_error(around, expected) < 1e-6
        _cpu.add_correlation(source, gradient := np.ones_like(weights), target, kernels)
        windows = np.lib.stride_tricks.sliding_window_view(source, taps, (0, 1, 2))
        assert (
            relative_error(gradient, 1 + np.einsum("xyziabc,xyzo->abcio", windows, target.astype(float)))
            < 1e-5
        )
        biases, rectified = rng.standard_normal(outputs, np.float32), np.empty_like(target)
        expected = target + biases + convolution(source, weights)
        _cpu.add_layer(source, weights, biases, target, rectified, kernels)
        assert relative_error(target, expected) < 1e-6 and np.array_equal(rectified, np.maximum(target, 0))
    with pytest.raises(ValueError, match="do not lead"):
        _cpu.add_convolution(source, weights, around, kernels)


@FLAT_OR_NOT
def test_the_gradients_match_finite_differences(is_flat):
    rng = np.random.default_rng(1)
    network, shape = random_network(rng, is_flat), (1 if is_flat else 4, 5, 7)
    inputs, target = rng.standard_normal((*shape, INPUTS), np.float32), rng.standard_normal(shape, np.float32)

    def loss(index=0, change=0.0):
        moved = [p.astype(float) + (change if i == index else 0) for i, p in enumerate(network.parameters)]
        return np.sum((output_in_doubles(moved, inputs) - target) ** 2) / 2

    value, gradients = network.loss(inputs, target)
    assert value == pytest.approx(loss(), rel=1e-5)
    for index, gradient in enumerate(gradients):
        direction = rng.standard_normal(gradient.shape)
        slope = (loss(index, 1e-7 * direction) - loss(index, -1e-7 * direction)) / 2e-7
        assert np.vdot(gradient, direction) == pytest.approx(
            slope, abs=1e-4 * float(np.linalg.norm(gradient))
        )


@FLAT_OR_NOT
def test_the_network_is_applied_as_it_is_trained(is_flat):
    rng = np.random.default_rng(2)
    network = random_network(rng, is_flat)
    inputs = rng.standard_normal((1 if is_flat else 12, 16, 19, INPUTS), np.float32)
    expected = inner_part(output_in_doubles(network.parameters, inputs), network.reach)
    assert expected.size > 1 and relative_error(network(inputs), expected) < 1e-5


def random_kernel(rng, is_flat):
    return filters.kernel_for(rng.random((filters.RINGS + 1, filters.AXIAL_BINS)), is_flat=is_flat)


@FLAT_OR_NOT
def test_a_filter_is_the_convolution_with_its_kernel_in_any_tiles(monkeypatch, is_flat):
    monkeypatch.setattr(filters, "FILTERED_TILE", 4)
    rng = np.random.default_rng(3)
    octant, volume = random_kernel(rng, is_flat), rng.random((1 if is_flat else 19, 23, 26), np.float32)
    margins = filters.margins_for(octant.shape, filters.KERNEL_REACH)
    kernel = np.pad(octant, [(margin, 0) for margin in margins], "reflect")
    assert kernel.sum() == pytest.approx(1, abs=1e-5)
    windows = np.lib.stride_tricks.sliding_window_view(volume.astype(float), kernel.shape)
    assert relative_error(filters.convolved(volume, octant), np.tensordot(windows, kernel, 3)) < 1e-5


def test_a_kernel_has_the_gains_that_were_asked_for():
    """Those of a Gaussian, which is wider across the slices than within them."""
    across, along = (
        (np.arange(n + more) + 0.5) / (2 * n) for n, more in ((filters.RINGS, 1), (filters.AXIAL_BINS, 0))
    )
    gains = np.exp(-2 * np.pi**2 * ((0.9 * across[:, None]) ** 2 + (1.3 * along) ** 2))
    volume = np.random.default_rng(4).standard_normal((30, 30, 30), np.float32)
    expected = inner_part(ndimage.gaussian_filter(volume, (0.9, 0.9, 1.3)), (filters.KERNEL_REACH,) * 3)
    assert (
        relative_error(filters.convolved(volume, filters.kernel_for(gains, is_flat=False)), expected) < 0.15
    )


def random_denoiser(rng, is_flat):
    return Denoiser(
        network=random_network(rng, is_flat),
        wiener=random_kernel(rng, is_flat),
        clear=random_kernel(rng, is_flat),
        offsets=rng.random(INPUTS, np.float32),
        scales=1 + rng.random(INPUTS, np.float32),
        unit=0.5,
        most_removed=1e3,
    )


@FLAT_OR_NOT
def test_tiles_leave_no_seam(monkeypatch, is_flat):
    rng = np.random.default_rng(5)
    denoiser, volume = random_denoiser(rng, is_flat), rng.random((1 if is_flat else 58, 64, 67), np.float32)
    whole = denoiser(volume)
    for owner, name in ((sizes, "VOLUME_TILE"), (sizes, "IMAGE_TILE"), (filters, "FILTERED_TILE")):
        monkeypatch.setattr(owner, name, 17)
    assert whole.size > 20 and np.abs(denoiser(volume) - whole).max() < 1e-5


def test_skipping_tiles_changes_no_column_that_is_wanted(monkeypatch):
    rng = np.random.default_rng(8)
    denoiser, volume = random_denoiser(rng, False), rng.random((90, 96, 58), np.float32)
    whole = denoiser(volume)
    monkeypatch.setattr(sizes, "VOLUME_TILE", 13)
    for y, x in rng.integers(whole.shape[:2], size=(3, 2)):
        wanted = np.zeros(whole.shape[:2], bool)
        wanted[y, x] = True
        errors = np.abs(denoiser(volume, wanted=wanted) - whole)
        assert errors[y, x].max() < 1e-5 and errors.max() > 1e-3


def test_it_takes_no_more_from_a_voxel_than_noise_could_be():
    rng = np.random.default_rng(6)
    denoiser, image = random_denoiser(rng, True), 100 * rng.random((1, 70, 70), np.float32)
    denoiser = replace(denoiser, most_removed=0.25, clear=0 * denoiser.clear)
    result = denoiser(image)
    assert np.abs(result - inner_part(image, (0, 30, 30))).max() == pytest.approx(0.25, abs=1e-4)


@FLAT_OR_NOT
def test_a_stored_denoiser_is_the_same_and_a_damaged_one_is_refused(is_flat):
    rng = np.random.default_rng(7)
    denoiser, volume = random_denoiser(rng, is_flat), rng.random((1 if is_flat else 57, 62, 62), np.float32)
    text = denoiser.packed()
    stored = Denoiser.unpacked(text, is_flat=is_flat)
    assert stored.packed() == text and relative_error(stored(volume), denoiser(volume)) < 1e-2
    for damaged in ("", text[:-8], text + "AAAA", text[:400], "é" + text, "////////" + text[8:]):
        with pytest.raises(InputError, match="network is damaged"):
            Denoiser.unpacked(damaged, is_flat=is_flat)
