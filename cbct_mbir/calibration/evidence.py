"""What a scan showed of its scanner."""

from dataclasses import dataclass

from cbct_mbir.calibration.alignment import Alignment
from cbct_mbir.calibration.direction import Sharpness
from cbct_mbir.calibration.noise import NoiseEstimate
from cbct_mbir.calibration.shading import ShadingEstimate
from cbct_mbir.calibration.shifts import ShiftEstimate
from cbct_mbir.calibration.source_blur import SourceBlurEstimate
from cbct_mbir.runtime.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """What the estimates rest on. Each is None if it was not sought, or not found."""

    alignment: Alignment | None = None
    sharpness: Sharpness | None = None
    shifts: ShiftEstimate | None = None
    noise: NoiseEstimate | None = None
    source_blur: SourceBlurEstimate | None = None
    shading: ShadingEstimate | None = None
    gains: Floats | None = None  # of each pixel, over its true one

    @property
    def tells_direction(self) -> bool:
        """Whether opposite rays, or else the slices' sharpness, tell the direction of rotation."""
        return any(found and found.direction for found in (self.alignment, self.sharpness))
