"""Undoes detector roll (`tilt_deg`), the detector's rotation in its own plane."""

import numpy as np
from scipy import fft

from cbct_mbir.geometry import Scanner
from cbct_mbir.physics.padding import PaddedFrame
from cbct_mbir.runtime.arrays import Floats


class TiltCorrection:
    """Turns frames about the point where the central ray lands.

    The rotation is three shears, each a Fourier shift. Unlike interpolation, that neither blurs the image nor
    changes the spectrum of its noise.
    """

    def __init__(self, scanner: Scanner, tilt_deg: float) -> None:
        angle, (down, across) = np.radians(tilt_deg), scanner.pixel_mm
        up, right = scanner.rows_mm, scanner.columns_mm
        shifts = (
            np.abs(right).max() * abs(np.sin(angle)) / down,
            np.abs(up).max() * abs(np.sin(angle)) / across,
        )
        rows, columns = (
            fft.next_fast_len(n + 32 + 4 * int(shift + 1), real=True)
            for n, shift in zip(scanner.shape, shifts, strict=True)
        )
        self.padding = PaddedFrame(frame=scanner.shape, shape=(rows, columns), pixel_mm=scanner.pixel_mm)

        def positions(size: int, length: int) -> Floats:
            """The padded axis's pixel positions. The far half of the padding wraps to before the frame."""
            index = np.arange(size, dtype=np.float32)
            return np.where(index < (size + length) / 2, index, index - size)

        height = (scanner.central_row - positions(rows, scanner.shape[0])) * down
        offset = (positions(columns, scanner.shape[1]) - scanner.axis_column) * across
        sideways, downwards = np.tan(angle / 2) * height / across, np.sin(angle) * offset / down
        self.along_rows = np.exp(2j * np.pi * np.outer(sideways, fft.rfftfreq(columns))).astype(np.complex64)
        self.along_columns = np.exp(2j * np.pi * np.outer(fft.rfftfreq(rows), downwards)).astype(np.complex64)

    def apply(self, frame: Floats) -> Floats:
        """The frame that an upright detector would have seen."""
        padding = self.padding.extend(frame[None])
        for axis, phases in ((2, self.along_rows), (1, self.along_columns), (2, self.along_rows)):
            padding = fft.irfft(fft.rfft(padding, axis=axis) * phases, padding.shape[axis], axis=axis)
        return np.asarray(self.padding.crop(padding)[0], np.float32)
