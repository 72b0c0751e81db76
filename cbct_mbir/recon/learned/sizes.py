"""How far the denoiser reaches, how it is cut into tiles, and how much memory it takes."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.projector import Backend
from cbct_mbir.recon.learned.filters import BAND_REACH, FILTERED_TILE, KERNEL_REACH
from cbct_mbir.recon.learned.network import IMAGE_TAPS, VOLUME_TAPS
from cbct_mbir.recon.support.field_of_view import with_visible_margins
from cbct_mbir.runtime.array_ops import HOST, ArrayOps
from cbct_mbir.runtime.arrays import FLOAT_BYTES
from cbct_mbir.runtime.memory import available_bytes
from cbct_mbir.runtime.threads import thread_count

VOLUME_TILE, IMAGE_TILE = 48, 256  # voxels a side, for the network
TILE_BYTES = 48 << 20  # what a thread holds while it works on one
TILES_SHARE = 0.1  # of the memory, at most, goes to the tiles of further threads
DEVICE_TILE_FACTORS = (3, 2, 1)  # a GPU takes larger tiles if it can, which waste less on their margins
NETWORK_COPIES, FILTER_COPIES = 64, 8  # of a tile with its margins, that a GPU holds at most
TRAINING_BYTES = 260 << 20  # whatever the size of the volume


def reach_of(scanner: Scanner) -> tuple[int, ...]:
    """How many voxels (z, y, x) the denoiser reaches, through both filters, the bands and the network."""
    layers = IMAGE_TAPS if scanner.is_fan_beam else VOLUME_TAPS
    reach = 2 * KERNEL_REACH + BAND_REACH + sum(taps[2] // 2 for taps in layers)
    return (0 if scanner.is_fan_beam else reach, reach, reach)


def context_of(scanner: Scanner, grid: Grid) -> Grid:
    """The grid with the margins that the denoiser draws on, as far as the detector sees them."""
    return with_visible_margins(scanner, grid, reach_of(scanner))


def tile_workers() -> int:
    """How many tiles are worked on at once."""
    return int(np.clip(TILES_SHARE * available_bytes() // TILE_BYTES, 1, thread_count()))


@dataclass(frozen=True)
class Tiling:
    """Where the denoiser's tiles are worked on, their side for the network, and how many at once."""

    ops: ArrayOps
    side: int
    workers: int

    @classmethod
    def on(cls, backend: Backend, *, is_flat: bool) -> Self:
        """Use a GPU with the largest tiles that fit it, or else the host."""
        side, axes = (IMAGE_TILE, 2) if is_flat else (VOLUME_TILE, 3)
        filtered = (FILTERED_TILE + 2 * KERNEL_REACH) ** axes
        for larger in (factor * side for factor in DEVICE_TILE_FACTORS):
            voxels = (larger + 2 * (BAND_REACH + len(IMAGE_TAPS))) ** axes
            if max(NETWORK_COPIES * voxels, FILTER_COPIES * filtered) <= backend.room < math.inf:
                return cls(backend.array_ops(0, 1, 1), larger, 1)
        return cls(HOST, side, tile_workers())


def denoising_bytes(scanner: Scanner, grid: Grid, rank_count: int) -> int:
    """One rank's peak memory while it trains the network, or applies it to this grid."""
    own, reach = (grid.shape[0], math.ceil(grid.shape[1] / rank_count), grid.shape[2]), reach_of(scanner)

    def voxels(margin: int) -> int:
        return math.prod(length + 2 * min(margin, most) for length, most in zip(own, reach, strict=True))

    # The input, the Wiener estimate and the network's output; or, under MPI, three copies of the input.
    held = voxels(reach[1]) + voxels(reach[1] - KERNEL_REACH) + voxels(KERNEL_REACH)
    held = max(held, (2 + (rank_count > 1)) * voxels(reach[1]))
    return max(FLOAT_BYTES * held + TILE_BYTES * tile_workers(), TRAINING_BYTES)
