"""An array with its place in space, as MetaImage, NRRD and DICOM state it."""

from dataclasses import dataclass, replace
from typing import Any, Self

from cbct_mbir.runtime.arrays import Array, Doubles


@dataclass(frozen=True, kw_only=True)
class PlacedImage:
    """An array with its spacing, origin and axis directions, in LPS (left, posterior, superior).

    `values` has its slowest axis first. The other fields list the fastest axis first.
    """

    values: Array
    spacing: Doubles | None
    origin: Doubles
    directions: Doubles  # a row for each axis
    header: dict[str, Any]

    def transposed(self, order: list[int]) -> Self:
        """A copy with the axes of `values` in this order, and the axes of space permuted to match."""
        own = [len(order) - 1 - axis for axis in reversed(order)]
        return replace(
            self,
            values=self.values.transpose(order),
            spacing=None if self.spacing is None else self.spacing[own],
            origin=self.origin[own],
            directions=self.directions[own][:, own],
        )
