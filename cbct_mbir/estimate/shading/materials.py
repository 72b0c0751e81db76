"""Finds what a scan's spectrum leaves open: the filtration, and where a second material lies."""

import logging
from dataclasses import replace

from cbct_mbir.calibration import Calibration, Finding
from cbct_mbir.errors import InputError
from cbct_mbir.estimate.sample import Sample
from cbct_mbir.estimate.shading.filtration import fit_filtration
from cbct_mbir.estimate.shading.material_map import BinnedScan, material_map
from cbct_mbir.runtime.warnings import warn
from cbct_mbir.settings import Config
from cbct_mbir.settings.materials import attenuation_per_mm, name_of

log = logging.getLogger(__name__)

MAP_COLUMNS, MAP_VOXELS = 320, 1 << 22  # the map corrects only what is small and smooth
WATER_TOLERANCE = 0.05  # scatter, or a spectrum that is a little off, explains this much


def _warn_of_other_water(config: Config) -> None:
    """Warn of a Hounsfield scale that was measured with another correction, or at another energy."""
    known, given = (
        float(attenuation_per_mm("water", config.scan.volume_kev)),
        config.output_settings.water_per_mm,
    )
    if given and abs(given / known - 1) > WATER_TOLERANCE:
        warn(
            "output.water_per_mm is %g, but water has %.4g at %g keV. Was it measured with another "
            "correction? Set it to null, or measure the phantom with these settings.",
            *(given, known, config.scan.volume_kev),
        )


def with_materials(sample: Sample, found: Calibration, *, is_quiet: bool = False) -> Calibration:
    """Add the filtration, the effective energy and the `MaterialMap`, where they are needed and unknown."""
    settings = found.config.scan
    needs_map = len(settings.sorted_materials) == 2 and not found.material_map
    if (needs_map or settings.lacks_filtration) and len(set(sample.scan(found).scanner.angles_deg)) < 2:
        raise InputError(
            "Without a whole scan, scan.materials can have only one material, and scan.spectrum needs its "
            "aluminium_mm."
        )
    if settings.lacks_filtration:
        found = found.with_findings({"aluminium_mm": fit_filtration(sample.scan(found), is_quiet=is_quiet)})
    if needs_map:
        binned = BinnedScan.of(sample.scan(found), MAP_COLUMNS, MAP_VOXELS)
        volume, mixture = binned.volume(found.config.scan)
        assert mixture
        found = replace(found, material_map=material_map(mixture.shares(volume, (0, 1)), binned.grid))
        found = found.with_findings({"effective_kev": Finding(mixture.settings.effective_kev)})
    if not is_quiet:
        names = " and ".join(map(name_of, settings.sorted_materials))
        log.info("Hardening by %s is corrected, for attenuation at %g keV.", names, settings.volume_kev)
        _warn_of_other_water(found.config)
    return found
