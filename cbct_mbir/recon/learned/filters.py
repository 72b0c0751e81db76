"""The linear filters around the network, and tiling. Each filter has a short reach, so tiles leave no seam.

An axis of length 1, as in a fan-beam scan, is neither filtered nor cut.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from cbct_mbir.recon.learned.network import centred_part, inner_part
from cbct_mbir.runtime.array_ops import HOST, ArrayOps
from cbct_mbir.runtime.arrays import Array, Doubles, Floats, as_floats
from cbct_mbir.runtime.blocks import on_host
from cbct_mbir.runtime.threads import equal_parts, map_items

KERNEL_REACH = 8  # voxels to each side
BAND_STEPS = (1, 2, 4)  # the spacing of each [1 2 1] / 4 smoothing, which is twice as wide as the last
BAND_REACH = sum(BAND_STEPS)
FILTERED_TILE = 112  # voxels a side, which the kernel's reach makes 128
# Spectra are averaged in so many rings of transaxial frequency, and bins of axial frequency, up to Nyquist.
RINGS, AXIAL_BINS = 20, 12


def margins_for(shape: tuple[int, ...], reach: int) -> tuple[int, ...]:
    """This reach along each of three axes that is longer than 1."""
    return tuple(reach * (length > 1) for length in shape[:3])


def in_tiles(
    work: Callable[[Floats], Floats],
    volume: Floats,
    margins: tuple[int, ...],
    side: int,
    workers: int = 1,
    needed: Array | None = None,
) -> Floats:
    """Apply `work`, which returns its argument's shape less these margins, to tiles of at most this side.

    `needed` is a mask of the result's first two axes. A tile that lies wholly outside it is left at zero.
    """
    result = np.zeros(inner_part(volume, margins).shape, np.float32)

    def fill(tile: tuple[slice, ...]) -> None:
        widened = (
            slice(part.start, part.stop + 2 * margin) for part, margin in zip(tile, margins, strict=True)
        )
        result[tile] = work(volume[*widened])

    cuts = (equal_parts(length, math.ceil(length / side)) for length in map(int, result.shape))
    tiles = [tile for tile in itertools.product(*cuts) if needed is None or needed[tile[:2]].any()]
    map_items(fill, tiles, workers)
    return result


def _cosine_gains(kernel: Floats, shape: tuple[int, ...], axes: list[int]) -> Array:
    """What an even kernel does to each cosine of an array of this shape."""
    gain: Array = kernel
    for axis in axes:
        length, offsets = shape[axis], np.arange(KERNEL_REACH + 1)
        cosines = np.cos(np.pi / length * np.outer(np.arange(length), offsets)) * (1 + (offsets > 0))
        gain = np.moveaxis(np.tensordot(as_floats(cosines), gain, (1, axis)), 0, axis)
    return gain


def convolved(volume: Floats, kernel: Floats, ops: ArrayOps = HOST) -> Floats:
    """The volume convolved with an even kernel, of which one octant is given. It loses the kernel's reach.

    The volume and the result are on the host, and `ops` transforms each tile.
    """
    margins = margins_for(kernel.shape, KERNEL_REACH)
    axes = [axis for axis, margin in enumerate(margins) if margin]
    gains = lru_cache(maxsize=1)(lambda shape: ops.put(as_floats(_cosine_gains(kernel, shape, axes))))

    def convolve(tile: Floats) -> Floats:
        padded = np.pad(tile, [(0, fft.next_fast_len(length) - length) for length in tile.shape])
        spectrum = ops.cosine_transform(ops.put(padded), axes)
        spectrum *= gains(spectrum.shape)
        filtered = ops.cosine_transform(spectrum, axes, inverse=True)
        return on_host(inner_part(filtered[*map(slice, tile.shape)], margins))

    return in_tiles(convolve, volume, margins, FILTERED_TILE)


def with_bands(volume: Floats) -> Floats:
    """The volume and its three finest bands of detail, as channels. It loses `BAND_REACH` at each side."""
    levels = [volume]
    for step in BAND_STEPS:
        smooth: Array = levels[-1]
        for axis in np.flatnonzero(margins_for(volume.shape, 1)):
            along = smooth.swapaxes(0, axis)
            smooth = (along[: -2 * step] + along[2 * step :] + 2 * along[step:-step]).swapaxes(0, axis) / 4
        levels.append(smooth)
    levels = [centred_part(each, levels[-1].shape) for each in levels]
    return np.stack([levels[0], *(fine - coarse for fine, coarse in itertools.pairwise(levels))], axis=-1)


def _places(shape: tuple[int, ...], cycles: Callable[[int], Doubles]) -> list[Doubles]:
    """Each frequency's place in a table [ring, axial bin], for an image [1, y, x] or a volume [y, x, z]."""
    a, b, c = np.meshgrid(*map(cycles, shape), indexing="ij", sparse=True)
    across, along = (np.hypot(b, c), a) if shape[0] == 1 else (np.hypot(a, b), c)
    return list(np.broadcast_arrays(2 * RINGS * across, 2 * AXIAL_BINS * along))


def _cosine_bins(shape: tuple[int, ...]) -> tuple[Array, Array]:
    ring, axial = _places(shape, lambda length: np.arange(length) / (2 * length))
    return np.minimum(ring.astype(int), RINGS), axial.astype(int)  # the last ring takes the corners


def power_table(blocks: Iterable[Floats]) -> Doubles:
    """The blocks' power in each ring and axial bin, without their means. Empty bins have almost none."""
    table = np.full((RINGS + 1) * AXIAL_BINS, 1e-60)
    for block in blocks:
        ring, axial = _cosine_bins(block.shape)
        power = np.square(fft.dctn(block - block.mean(), norm="ortho"), dtype=float)
        table += np.bincount((ring * AXIAL_BINS + axial).ravel(), power.ravel(), table.size)
    return table.reshape(RINGS + 1, AXIAL_BINS)


def shaped(block: Floats, gains: Doubles) -> Floats:
    """The block with each ring and axial bin of its spectrum multiplied by its gain."""
    return as_floats(fft.idctn(fft.dctn(block) * as_floats(gains)[_cosine_bins(block.shape)]))


def kernel_for(gains: Doubles, *, is_flat: bool) -> Floats:
    """An octant of a short kernel with about these gains, by ring and axial bin. It sums to 1."""
    size = 4 * KERNEL_REACH + 1
    shape = (1 if is_flat else size, size, size)
    ring, axial = _places(shape, lambda length: np.arange(length) / (2 * size - 2))
    wanted = ndimage.map_coordinates(gains, [ring - 0.5, axial - 0.5], order=1, mode="nearest")
    kernel = fft.idctn(wanted, type=1, axes=range(is_flat, 3))[*[slice(KERNEL_REACH + 1)] * 3]
    offsets = np.meshgrid(*map(np.arange, kernel.shape), indexing="ij", sparse=True)
    window = math.prod(np.cos(np.pi / 2 * offset / (KERNEL_REACH + 1)) ** 2 for offset in offsets)
    copies = math.prod(1 + (offset > 0) for offset in offsets)  # in the whole kernel
    lacking = (1 - np.sum(kernel * window * copies)) / np.sum(window * copies)
    return as_floats((kernel + lacking) * window)
