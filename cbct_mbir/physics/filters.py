"""Linear operators on frames: a fixed blur, and a focal spot that varies across the detector."""

from functools import cached_property
from typing import Protocol

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Scanner
from cbct_mbir.physics.blur import Blur, Transfer
from cbct_mbir.physics.padding import PaddedFrame
from cbct_mbir.runtime.arrays import Array, Doubles, Floats, constant
from cbct_mbir.settings.system import Anode

# Neighbouring spot sizes differ by at most this, in units of the central size.
SPOT_SIZE_STEP = 0.25


class FrameOperator(Protocol):
    """A linear map that treats each of any number of frames alike."""

    def forward(self, values: Floats, /) -> Floats:
        """Apply it."""

    def adjoint(self, values: Floats, /) -> Floats:
        """Apply its transpose."""


def conjugate_of(table: Array) -> Array:
    """The complex conjugate of a constant table. A real table is returned as it is."""
    return table if np.isrealobj(table) else constant(table.conj())


class Filter(FrameOperator):
    """A convolution of padded frames: crop(F^-1 table F extend(frames)).

    The padding makes it unsymmetric, so `adjoint` differs from `forward`.
    """

    def __init__(self, padding: PaddedFrame, table: Array) -> None:
        self.padding, self.table = padding, constant(table)

    @cached_property
    def conjugate(self) -> Array:
        """The adjoint's table."""
        return conjugate_of(self.table)

    @classmethod
    def of(cls, scanner: Scanner, transfer: Transfer) -> "Filter":
        """The filter with this transfer function, on this scanner's frames."""
        padding = PaddedFrame.around(scanner, transfer)
        return cls(padding, padding.sample(transfer))

    def forward(self, frames: Floats) -> Floats:
        return self.padding.crop(self.padding.convolve(self.padding.extend(frames), self.table))

    def adjoint(self, frames: Floats) -> Floats:
        return self.padding.fold(self.padding.convolve(self.padding.embed(frames), self.conjugate))


def towards_anode(anode: Anode, up: Doubles, across: Doubles) -> Doubles:
    """The part of these offsets that points to the anode's side."""
    return {"left": -across, "right": across, "top": up, "bottom": -up}[anode.side]


def apparent_spot_size(scanner: Scanner, anode: Anode) -> Doubles:
    """The spot's length seen from each pixel over that on the central ray: 1 - tan(ray) / tan(anode)."""
    offset = towards_anode(anode, scanner.rows_mm[:, None], scanner.columns_mm[None, :])
    return np.asarray(1 - offset / scanner.source_to_detector_mm / np.tan(np.radians(anode.angle_deg)))


def check_anode(scanner: Scanner, anode: Anode | None) -> None:
    """Refuse an anode that would shade the real detector. Stand-in rays around it do not matter."""
    if anode and apparent_spot_size(scanner, anode).min() <= 0:
        raise InputError(
            f"With system.anode.angle_deg of {anode.angle_deg:g}, the anode would shade the detector's "
            f"{anode.side} edge. Check the angle and the geometry."
        )


class VaryingSpot(FrameOperator):
    """A focal-spot blur that varies across the detector: sum_j D{window_j} B_j, over a few spot lengths."""

    def __init__(self, scanner: Scanner, blur: Blur, anode: Anode) -> None:
        size = np.maximum(apparent_spot_size(scanner, anode), 0)
        nodes = np.linspace(size.min(), size.max(), int(np.ceil(np.ptp(size) / SPOT_SIZE_STEP)) + 1)

        def stretched(factor: float) -> Transfer:
            if anode.side in ("left", "right"):
                return lambda axial, transaxial: blur.source(axial, transaxial * factor)
            return lambda axial, transaxial: blur.source(axial * factor, transaxial)

        self.padding = PaddedFrame.around(scanner, stretched(nodes[-1]))
        self.tables = [constant(self.padding.sample(stretched(node))) for node in nodes]
        self.conjugates = list(map(conjugate_of, self.tables))
        # Mixing blurs mixes their variances, so interpolate in the square of the size.
        self.windows = [
            constant(np.interp(size**2, nodes**2, unit).astype(np.float32)) for unit in np.eye(len(nodes))
        ]

    def forward(self, frames: Floats) -> Floats:
        spectrum = self.padding.spectrum(self.padding.extend(frames))
        blurred = np.zeros_like(frames)
        for window, table in zip(self.windows, self.tables, strict=True):
            blurred += window * self.padding.crop(self.padding.image(spectrum * table))
        return blurred

    def adjoint(self, frames: Floats) -> Floats:
        spectra = (
            self.padding.spectrum(self.padding.embed(window * frames)) * table
            for window, table in zip(self.windows, self.conjugates, strict=True)
        )
        return self.padding.fold(self.padding.image(sum(spectra, next(spectra))))


def source_blur(scanner: Scanner, blur: Blur) -> FrameOperator:
    """The focal-spot blur B_s as an operator. It varies across the detector if system.anode is set."""
    check_anode(scanner, anode := blur.system.anode)
    return VaryingSpot(scanner, blur, anode) if anode else Filter.of(scanner, blur.source)
