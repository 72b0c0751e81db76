"""The config as frozen, validated values. docs/reference/config.md describes every key."""

import json
import zlib
from collections.abc import Iterable
from typing import Any, Self

from cbct_mbir.settings.acquisition import KEPT_KEYS, ScanSettings
from cbct_mbir.settings.base import Section
from cbct_mbir.settings.geometry import ORBIT_KEYS, GeometrySettings
from cbct_mbir.settings.materials import attenuation_per_mm
from cbct_mbir.settings.output import OutputSettings
from cbct_mbir.settings.reconstruction import DeblurSettings, ReconstructionSettings, VolumeSettings
from cbct_mbir.settings.simulation import SimulationSettings
from cbct_mbir.settings.system import SystemSettings

__all__ = [
    "ALTERNATIVES",
    "Config",
    "DeblurSettings",
    "GeometrySettings",
    "OutputSettings",
    "ReconstructionSettings",
    "ScanSettings",
    "SimulationSettings",
    "SystemSettings",
    "VolumeSettings",
]

# Groups of keys that set the same thing. A layer that gives one drops the others from earlier layers.
ALTERNATIVES = (
    ("geometry", ORBIT_KEYS),
    ("scan", ("beam_hardening", "spectrum")),
    ("reconstruction", ("beta", "resolution_mm")),
    ("system", ("detector_blur_fwhm_mm", "detector_mtf")),
    ("system", ("source_blur_fwhm_mm", "focal_spot_fwhm_mm", "focal_spot_mtf", "focal_spot_image")),
)


class Config(Section):
    """Every setting of a job."""

    geometry: GeometrySettings = GeometrySettings()
    scan: ScanSettings = ScanSettings()
    system: SystemSettings = SystemSettings()
    deblur: DeblurSettings = DeblurSettings()
    volume: VolumeSettings = VolumeSettings()
    reconstruction: ReconstructionSettings = ReconstructionSettings()
    simulation: SimulationSettings | None = None
    output: OutputSettings | None = None

    _undone: tuple[str, ...] = ()

    @property
    def undone(self) -> tuple[str, ...]:
        """The keys that the scan carries, and that the user has set to null."""
        return self._undone

    @property
    def output_settings(self) -> OutputSettings:
        """The `output` section, which is empty if it is not given. With a spectrum, water is known."""
        settings = self.output or OutputSettings()
        if settings.water_per_mm or not self.scan.spectrum:
            return settings
        water = float(f"{attenuation_per_mm('water', self.scan.volume_kev):.5g}")
        return settings.model_copy(update={"water_per_mm": water})

    def undoing(self, keys: Iterable[str]) -> Self:
        """A copy that records these keys as `undone`."""
        config = self.model_copy()
        config._undone = tuple(keys)
        return config

    def blur_checksum(self) -> str:
        """A checksum of the blur, deblur, beam-hardening and scatter settings, which `deblur` uses."""
        blur = self.system.model_dump(
            exclude={"photons_per_count", "readout_noise_photons", "anode", "extended_source"},
            exclude_none=True,
        )
        blur |= self.scan.model_dump(include=set(KEPT_KEYS), exclude_none=True)
        return f"crc-{zlib.crc32(json.dumps([blur, self.deblur.model_dump()], sort_keys=True).encode()):08x}"

    def updated(self, section: str, **values: Any) -> Self:
        """A copy with these keys of one section changed. They are not checked."""
        return self.model_copy(update={section: getattr(self, section).model_copy(update=values)})
