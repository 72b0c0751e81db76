"""FDK's weights and its ramp filter."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np
from scipy import fft

from cbct_mbir.geometry import Scanner
from cbct_mbir.geometry.poses import UP, Vectors, length, unit
from cbct_mbir.recon.analytic.redundancy import redundancy_weights
from cbct_mbir.recon.analytic.truncation import Truncation
from cbct_mbir.runtime.array_ops import HOST, ArrayOps, Table
from cbct_mbir.runtime.arrays import Array, Doubles, Floats, as_floats, constant
from cbct_mbir.runtime.blocks import inverse_real_fft, on_host, real_fft, zeros_beside
from cbct_mbir.settings.reconstruction import Window

WINDOWS: dict[Window, Callable[[Doubles], Doubles]] = {  # of frequency in cycles a pixel
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda f: np.cos(np.pi * f),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(2 * np.pi * f),
    "hann": lambda f: np.cos(np.pi * f) ** 2,
}


def _ramp(length: int) -> Doubles:
    """The ramp |f| for unit pitch, from its sampled kernel: sampling |f| would offset the image's level."""
    distance = np.minimum(np.arange(length), length - np.arange(length))
    kernel = np.where(distance % 2 == 1, -1 / (np.pi * np.maximum(distance, 1)) ** 2, 0.0)
    kernel[0] = 0.25
    return np.asarray(fft.rfft(kernel).real)


class RampFilter:
    """FDK's weighting and ramp filtering, onto a detector widened to see the whole object on both sides."""

    def __init__(self, scanner: Scanner, truncation: Truncation, window: Window) -> None:
        self.acquired, self.truncation = scanner, truncation
        rows, columns = scanner.shape
        reach = scanner.coverage.long_mm / scanner.pixel_mm[1] + truncation.padding + scanner.wander_pixels[1]
        left = max(int(np.ceil(reach - scanner.axis_column - 0.5)), truncation.padding)
        right = max(int(np.ceil(reach - (columns - 0.5 - scanner.axis_column))), truncation.padding)
        self.measured = slice(left, left + columns)
        self.scanner = replace(
            scanner, shape=(rows, left + columns + right), axis_column=scanner.axis_column + left
        )

        distance = scanner.source_to_detector_mm
        slant = np.sqrt(distance**2 + self.scanner.rows_mm[:, None] ** 2 + self.scanner.columns_mm**2)
        self.cosines = constant(as_floats(distance / slant))
        self.length = fft.next_fast_len(2 * self.scanner.shape[1], real=True)
        response = _ramp(self.length) * WINDOWS[window](fft.rfftfreq(self.length))
        self.response = constant(as_floats(response / scanner.pixel_at_axis_mm[1]))

    def _weights(self, views: slice, ops: ArrayOps) -> Floats:
        """Each ray's weight before filtering: its redundancy weight times FDK's cosine weight."""
        scanner = self.scanner
        if scanner.poses is None:
            return self.cosines * ops.put(redundancy_weights(self.acquired, views, scanner.columns_mm))
        vectors = Vectors(*(part[views] for part in scanner.vectors))
        rays, (rows, columns) = vectors.rays(scanner.shape), scanner.shape
        down, across = np.arange(rows, dtype=np.float32)[:, None], np.arange(columns, dtype=np.float32)

        def along(directions: Array) -> Floats:
            """The dot product of each pixel's ray with its view's direction."""
            steps = ops.put(as_floats(np.einsum("vi,vij->jv", directions, rays)))[..., None, None]
            return cast(Floats, steps[2] + steps[0] * across + steps[1] * down)

        inward = -vectors.source * (1 - UP)
        towards_axis, sideways, upward = (
            along(inward),
            along(np.cross(inward, UP)),
            along(length(inward)[:, None] * UP),
        )
        # The cosine of the cone and fan angles, scaled by this view's distances over the nominal ones.
        scale = length(inward)[:, None, None] / scanner.source_to_axis_mm / scanner.source_to_detector_mm
        weights = along(unit(vectors.normal * (1 - UP))) * towards_axis * as_floats(scale)
        weights /= np.sqrt(towards_axis**2 + sideways**2 + upward**2)
        fan = scanner.source_to_detector_mm * on_host(sideways[:, rows // 2] / towards_axis[:, rows // 2])
        heights = None
        if scanner.is_helical:
            reach = as_floats(length(inward))[:, None, None] * towards_axis / (towards_axis**2 + sideways**2)
            heights = as_floats(vectors.source[:, 2, None, None]) + upward * reach
        return weights * redundancy_weights(self.acquired, views, fan.astype(float), heights)

    def apply(
        self, integrals: Floats, views: slice, ops: ArrayOps = HOST, out: Floats | None = None
    ) -> Floats:
        """Extrapolate these views' line integrals past the detector's sides, then weight and filter them."""
        start = views.indices(self.scanner.views)[0]
        width, padding = self.scanner.shape[1], self.truncation.padding
        first, stop = self.measured.start, self.measured.stop

        def filtered(frames: Floats, weights: Floats) -> Floats:
            padded = zeros_beside(frames, (*frames.shape[:2], self.length))
            padded[..., first:stop] = frames
            padded[..., stop : stop + padding] = self.truncation.continuation(frames)
            padded[..., first - padding : first] = self.truncation.continuation(frames[..., ::-1])[..., ::-1]
            padded[..., :width] *= weights
            spectrum = real_fft(padded, 1)
            spectrum *= self.response
            return inverse_real_fft(spectrum, (self.length,))[..., :width]

        result = ops.zeros((*integrals.shape[:2], width)) if out is None else out
        weights = Table(lambda part: self._weights(slice(start + part.start, start + part.stop), ops))
        ops.map(filtered, ops.put(integrals), weights, out=result)
        return result
