"""Frames padded to a larger, periodic array, on which a blur is a product of spectra."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from cbct_mbir.geometry import Scanner
from cbct_mbir.physics.blur import Transfer
from cbct_mbir.runtime.arrays import Array, Floats, constant
from cbct_mbir.runtime.blocks import inverse_real_fft, real_fft, zeros_beside

MIN_PADDING = 32  # pixels: room to blend opposite edges, however narrow the blur
WIDEST_PADDING = 256  # pixels, or twice the frame: a filter that reaches further leaves no image anyway


def _reach(transfer: Transfer, axis: int, pitch: float) -> int:
    """The distance in pixels at which the blur has died away, judged from where its MTF halves."""
    frequency = np.linspace(0, 0.5 / pitch, 513)
    axes = (frequency, np.zeros(1)) if axis == 0 else (np.zeros(1), frequency)
    below = np.abs(transfer(*axes)).ravel() < 0.5
    return int(2.5 / (frequency[max(int(below.argmax()), 1)] * pitch)) if below.any() else 0


@dataclass(frozen=True, kw_only=True)
class PaddedFrame:
    """Pads frames for filtering by FFT. Arrays are [view, row, column].

    The frame sits in the padded array's first rows and columns.
    """

    frame: tuple[int, int]
    shape: tuple[int, int]
    pixel_mm: tuple[float, float]

    @classmethod
    def around(cls, scanner: Scanner, transfer: Transfer) -> "PaddedFrame":
        """The padding of this scanner's frames that keeps this blur from wrapping around."""

        def padded(axis: int) -> int:
            length = scanner.shape[axis]
            padding = max(MIN_PADDING, 2 * _reach(transfer, axis, scanner.pixel_mm[axis]))
            padding = min(padding, max(WIDEST_PADDING, 2 * length))
            return 1 if length == 1 else fft.next_fast_len(length + padding, real=True)

        return cls(frame=scanner.shape, shape=(padded(0), padded(1)), pixel_mm=scanner.pixel_mm)

    def sample(self, transfer: Transfer) -> Array:
        """The transfer function at the padded array's frequencies, in single precision."""
        axial = fft.fftfreq(self.shape[0], self.pixel_mm[0])
        table = transfer(axial, fft.rfftfreq(self.shape[1], self.pixel_mm[1]))
        if np.isrealobj(table):
            return table.astype(np.float32)
        # Passing through real space makes the Nyquist terms those of a real kernel.
        return fft.rfft2(fft.irfft2(table, self.shape)).astype(np.complex64)

    @property
    def _lengths(self) -> tuple[int, ...]:
        return self.shape[1:] if self.shape[0] == 1 else self.shape

    def spectrum(self, padded: Floats) -> Array:
        """The real FFT of each padded frame."""
        return real_fft(padded, len(self._lengths))

    def image(self, spectrum: Array) -> Floats:
        """The inverse of `spectrum`, which it may overwrite."""
        return inverse_real_fft(spectrum, self._lengths)

    def convolve(self, padded: Floats, table: Array) -> Floats:
        """Each padded frame, filtered by a table that `sample` made."""
        spectrum = self.spectrum(padded)
        spectrum *= table
        return self.image(spectrum)

    def crop(self, padded: Floats) -> Floats:
        """A view of the frames without their padding."""
        return padded[:, : self.frame[0], : self.frame[1]]

    def embed(self, frames: Floats) -> Floats:
        """Pad with zeros: the adjoint of `crop`."""
        padded = zeros_beside(frames, (len(frames), *self.shape))
        self.crop(padded)[...] = frames
        return padded

    @cached_property
    def _fades(self) -> tuple[Floats, Floats]:
        """The weights of the last and the first row in each row of padding; then the same for columns."""

        def fade(count: int) -> Floats:
            # Flat for a quarter at each end, so that near the frame it is nearest-neighbour padding.
            progress = np.clip((np.arange(count) + 0.5) / max(count, 1) * 2 - 0.5, 0, 1)
            first = (progress - np.sin(2 * np.pi * progress) / (2 * np.pi)).astype(np.float32)
            return constant(np.stack([1 - first, first]))

        return fade(self.shape[0] - self.frame[0])[..., None], fade(self.shape[1] - self.frame[1])

    def extend(self, frames: Floats) -> Floats:
        """Pad with the edge values, blending opposite edges: deblurring would ring at a step."""
        rows, columns = self.frame
        down, across = self._fades
        padded = np.empty_like(frames, np.float32, order="C", shape=(len(frames), *self.shape))
        padded[:, :rows, :columns] = frames
        padded[:, :rows, columns:] = frames[:, :, -1:] * across[0] + frames[:, :, :1] * across[1]
        padded[:, rows:] = padded[:, rows - 1 : rows] * down[0] + padded[:, :1] * down[1]
        return padded

    def fold(self, padded: Floats) -> Floats:
        """The adjoint of `extend`. It overwrites its argument."""
        rows, columns = self.frame
        down, across = self._fades
        below = padded[:, rows:]
        padded[:, rows - 1] += (below * down[0]).sum(axis=1)
        padded[:, 0] += (below * down[1]).sum(axis=1)
        beside = padded[:, :rows, columns:]
        padded[:, :rows, columns - 1] += (beside * across[0]).sum(axis=2)
        padded[:, :rows, 0] += (beside * across[1]).sum(axis=2)
        return self.crop(padded)
