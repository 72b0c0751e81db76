"""Applies a trained network to a deblurred FDK, x, and stores it as a setting.

    linear  = Wiener filter of x                       the best estimate that a convolution gives
    learned = linear + network(linear and its bands)
    result  = learned + clear(x - learned)

`clear` passes the frequencies at which the object stands far above the noise. There the network has nothing
to gain, and would fade faint features.
"""

import base64
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import ndimage

from cbct_mbir.errors import InputError
from cbct_mbir.projector import Backend
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.recon.learned.filters import (
    BAND_REACH,
    KERNEL_REACH,
    convolved,
    in_tiles,
    margins_for,
    with_bands,
)
from cbct_mbir.recon.learned.network import INPUTS, Network, centred_part
from cbct_mbir.recon.learned.sizes import Tiling
from cbct_mbir.runtime.arrays import Array, Floats, as_floats
from cbct_mbir.runtime.blocks import on_host


@dataclass(frozen=True, kw_only=True)
class Denoiser:
    """A network, with the filters and the scales that it was trained for. Levels are in 1/mm."""

    network: Network
    wiener: Floats  # an octant of each kernel
    clear: Floats
    offsets: Floats  # each input channel's centre and scale
    scales: Floats
    unit: float  # of the network's output
    most_removed: float  # the largest noise that was drawn; a larger change cannot be noise

    @property
    def is_flat(self) -> bool:
        """Whether it is for the single slice of a fan-beam scan, laid out as [1, y, x]."""
        return len(self.wiener) == 1

    def _correction(self, linear: Floats, tiling: Tiling, wanted: Array | None) -> Floats:
        """What the network adds to the linear estimate, wherever the last filter carries it to `wanted`."""
        put = tiling.ops.put
        network = Network([put(each) for each in self.network.parameters])
        offsets, scales = put(self.offsets), put(self.scales)

        def correct(tile: Floats) -> Floats:
            inputs: Any = (with_bands(put(tile)) - offsets) / scales
            return on_host(network(inputs) * np.float32(self.unit))

        margins = tuple(np.add(network.reach, margins_for(linear.shape, BAND_REACH)).tolist())
        if wanted is not None:
            wanted = ndimage.maximum_filter(np.pad(wanted, KERNEL_REACH), 2 * KERNEL_REACH + 1)
        return in_tiles(correct, linear, margins, tiling.side, tiling.workers, wanted)

    def __call__(self, volume: Floats, backend: Backend | None = None, wanted: Array | None = None) -> Floats:
        """The denoised volume, which is smaller by `sizes.reach_of` at each side.

        The volume stays on the host. With a GPU as `backend`, its tiles are filtered and corrected there.
        With `wanted`, a mask of the result's first two axes, only those columns are sure to be denoised.
        """
        tiling = Tiling.on(backend or CpuBackend(), is_flat=self.is_flat)
        linear = convolved(volume, self.wiener, tiling.ops)
        removed = self._correction(linear, tiling, wanted)
        removed += centred_part(linear, removed.shape)
        del linear  # as large as the volume
        np.subtract(centred_part(volume, removed.shape), removed, out=removed)
        np.clip(removed, -self.most_removed, self.most_removed, out=removed)
        result = convolved(removed, self.clear, tiling.ops)
        result -= centred_part(removed, result.shape)
        result += centred_part(volume, result.shape)
        return result

    def packed(self) -> str:
        """Everything as text. The network's parameters are rounded to half precision."""
        numbers: list[Any] = [
            self.offsets,
            self.scales,
            [self.unit, self.most_removed],
            self.wiener.flat,
            self.clear.flat,
        ]
        data = np.concatenate(numbers).astype("<f4").tobytes() + self.network.values.astype("<f2").tobytes()
        return base64.b64encode(data).decode()

    @classmethod
    def unpacked(cls, text: str, *, is_flat: bool) -> Self:
        """The denoiser that `packed` gave this text for."""
        shape = (1 if is_flat else KERNEL_REACH + 1, KERNEL_REACH + 1, KERNEL_REACH + 1)
        ends = np.cumsum([INPUTS, INPUTS, 2, np.prod(shape), np.prod(shape)])
        try:
            data = base64.b64decode(text, validate=True)
            numbers = as_floats(np.frombuffer(data, "<f4", ends[-1]))
            values = as_floats(np.frombuffer(data, "<f2", offset=numbers.nbytes))
            network = Network.from_values(values, is_flat=is_flat)
            np.asarray_chkfinite(np.concatenate([numbers, values]))
        except ValueError as error:
            raise InputError(
                "reconstruction.network is damaged. Give it again as {file: VOLUME}, or leave it out."
            ) from error
        offsets, scales, (unit, most_removed), wiener, clear = np.split(numbers, ends[:-1])
        return cls(
            network=network,
            wiener=wiener.reshape(shape),
            clear=clear.reshape(shape),
            offsets=offsets,
            scales=scales,
            unit=float(unit),
            most_removed=float(most_removed),
        )
