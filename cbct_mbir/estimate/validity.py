"""How far a stored calibration holds for a job: whether it is refused, what it fills in, what is outdated."""

import logging
from collections.abc import Collection

import numpy as np

from cbct_mbir.calibration import (
    CIRCLING_KEYS,
    ORBIT_FINDINGS,
    SECTIONS,
    SPOT_WIDTH_KEYS,
    VIEW_FINDINGS,
    Calibration,
    setting,
)
from cbct_mbir.correct.stored_geometry import angle_step_deg
from cbct_mbir.errors import InputError
from cbct_mbir.runtime.warnings import warn
from cbct_mbir.scan import RawScan
from cbct_mbir.settings import Config
from cbct_mbir.settings.acquisition import KEPT_KEYS, SHADING_KEYS
from cbct_mbir.settings.geometry import ORBIT_KEYS

log = logging.getLogger(__name__)

# The findings that belong to one scan alone.
SCAN_KEYS = ("views", "turn_deg", *VIEW_FINDINGS, "air_level", *SHADING_KEYS)
DISTANCE_KEYS = ("source_to_axis_mm", "source_to_detector_mm", "parallel")
PLACED_KEYS = (
    "axis_column",
    "central_row",
    "slant_deg",
    "source_blur_fwhm_mm",
)  # these go with the distances
# The keys of `scan` on which a `FrameCorrection` depends, besides the selection.
FRAME_KEYS = {"values", "air_level", "repair_pixels", "normalize_frames", "mask", "saturation"}
GEOMETRY_KEYS = (*DISTANCE_KEYS, "feed_mm_per_turn", *ORBIT_KEYS, *ORBIT_FINDINGS, *VIEW_FINDINGS)
# Groups of settings, each with the estimates that take them for true.
DEPENDENTS = (
    (FRAME_KEYS, tuple(SECTIONS)),
    ((*GEOMETRY_KEYS, "angles_deg"), (*GEOMETRY_KEYS, "suppress_rings", *SHADING_KEYS, *SPOT_WIDTH_KEYS)),
    (KEPT_KEYS, SHADING_KEYS),
    (("detector_blur_fwhm_mm", "detector_mtf"), SPOT_WIDTH_KEYS),
)
SAME_PITCH = 1e-3  # relative tolerance, since vendors' files round the pitch


def check_same_detector(raw: RawScan, config: Config, stored: Calibration, name: str) -> None:
    """Refuse a calibration whose columns and rows are not those of this scan."""
    then, differences = stored.config, []
    if config.scan.deblurred:
        raise InputError(f"{raw.name} is already corrected and deblurred. Give --calibration to `deblur`.")
    for key, before, now in (
        ("scan.rotation_axis", then.scan.rotation_axis, config.scan.rotation_axis),
        ("scan.flip", list(then.scan.flip or ()), list(config.scan.flip or ())),
    ):
        if sorted(before) != sorted(now):
            raise InputError(
                f"The calibration {name} was made with {key}: {before}, but this job has {now}. "
                "Give the same."
            )
    if stored.scan and stored.scan.shape[1:] != raw.shape[1:]:
        differences.append(
            "frames of {} x {} pixels, not {} x {}".format(*stored.scan.shape[1:], *raw.shape[1:])
        )
    pitches = then.geometry.pitch_mm(), config.geometry.pitch_mm()
    if not np.allclose(*pitches, rtol=SAME_PITCH, atol=0):
        differences.append(
            "geometry.pixel_mm of {:g} x {:g}, not {:g} x {:g}".format(*pitches[0], *pitches[1])
        )
    if differences:
        raise InputError(
            f"The calibration {name} is of another detector, or of another binning in the detector, than "
            f"{raw.name}: it has {', and '.join(differences)}. Characterize a scan like this one."
        )


def _describing_keys(
    raw: RawScan, config: Config, given: Collection[str], stored: Calibration, *, is_same_scan: bool
) -> list[str]:
    """The keys of `geometry` that the calibration may supply, since they cannot contradict this job's."""
    now, then = config.geometry, stored.config.geometry
    is_incomplete = bool(now.missing_keys(has_angles=raw.angles_deg is not None))
    if now.orbit_key:
        return ["pixel_mm"]
    has_distances = now.source_to_axis_mm and now.source_to_detector_mm
    keys = ["pixel_mm", *(key for key in DISTANCE_KEYS if not (key == "parallel" and has_distances))]
    lacks_angles = raw.angles_deg is None and not now.angles_deg
    if is_same_scan or (lacks_angles and stored.scan and stored.scan.shape[0] == raw.shape[0]):
        asks_for_circle = not is_incomplete and any(key in given for key in DISTANCE_KEYS)
        keys += [*ORBIT_KEYS, "first_pixel_mm", "mirrored"] * (not asks_for_circle)
        keys += ["angles_deg", "feed_mm_per_turn"]
    elif is_incomplete and then.feed_mm_per_turn and now.feed_mm_per_turn is None:
        warn(
            "The calibration is of a helix, but this scan has angles of its own and is taken for a circle. "
            "Give geometry.feed_mm_per_turn, which is 0 for a circle."
        )
    return keys


def completed(
    raw: RawScan, config: Config, given: Collection[str], stored: Calibration, *, is_same_scan: bool
) -> Config:
    """The config with the calibration's description of the scanner, where the user gives none.

    Another scan's own file knows its distances and angles better, so there it only fills what is missing.
    """
    has_other = "beam_hardening" in given or "scan.spectrum" in config.undone
    beam = [] if has_other else ["spectrum", "materials", "reference_kev"]
    names = {
        "geometry": _describing_keys(raw, config, given, stored, is_same_scan=is_same_scan),
        "scan": ["mask", "saturation", *["values", *beam] * is_same_scan],
        "system": ["readout_noise_photons", "anode", "extended_source"],
    }
    taken: list[str] = []
    for section, keys in names.items():
        own, theirs = getattr(config, section), getattr(stored.config, section)
        stated = given if is_same_scan or section == "system" else own.model_fields_set
        offered = theirs.model_dump(include=set(keys), exclude_defaults=True)
        values = {
            key: getattr(theirs, key)
            for key in offered
            if key not in stated
            and f"{section}.{key}" not in config.undone
            and getattr(theirs, key) != getattr(own, key)
        }
        config = config.updated(section, **values)
        taken += [f"{section}.{key}" for key in values]
    if "scan.spectrum" in taken:  # it replaces any polynomial that the scan's file gives
        config = config.updated("scan", beam_hardening=None)
    if taken:
        log.info("The calibration gives %s.", ", ".join(taken))
    return config


def _changed_premises(raw: RawScan, config: Config, given: Collection[str], stored: Calibration) -> set[str]:
    """The keys that were stated when the calibration was made, and that the job states otherwise."""
    changed = set()
    for section in ("geometry", "scan", "system"):
        then, now = getattr(stored.stated, section), getattr(config, section)
        for key, default in type(then)():
            if key in stored.findings:  # if the job leaves it out, the calibration supplies it
                was_stated = key in given and stored.findings[key].source in ("given", "file")
                value = stored.findings[key].value
            else:
                value = getattr(then, key)
                was_stated = value != default and (key in given or key in FRAME_KEYS)
            if was_stated and key != "angles_deg" and value != getattr(now, key):
                changed.add(key)
    steps = angle_step_deg(raw, config), stored.angle_step_deg
    return changed if np.isclose(*steps, rtol=1e-6) else changed | {"angles_deg"}


def outdated_keys(
    raw: RawScan, config: Config, given: Collection[str], stored: Calibration, *, is_same_scan: bool
) -> set[str]:
    """The keys whose stored findings do not hold for this job."""
    asked = {key for key in SECTIONS if key in given and setting(config, key) == "auto"}
    if is_same_scan:
        estimated = {key for key, finding in stored.findings.items() if finding.was_sought}
        changed = _changed_premises(raw, config, given, stored)
        spoilt = estimated & {key for causes, keys in DEPENDENTS if changed & set(causes) for key in keys}
        if spoilt:
            names = ", ".join(sorted(changed))
            log.info(
                "The calibration was made with another %s, so what rests on that is found afresh.", names
            )
        return spoilt | (asked - estimated)  # a second search would find the same
    outdated, then = {*SCAN_KEYS, *asked}, stored.config
    if any(getattr(config.geometry, key) != getattr(then.geometry, key) for key in DISTANCE_KEYS):
        outdated.update(PLACED_KEYS)
    if "motion" in stored.findings and stored.findings["motion"].value:
        # Each hides in a motion that circles with the scanner, so only their sum was found.
        outdated.update(key for key in CIRCLING_KEYS if stored.findings[key].source == "estimated")
    if angle_step_deg(raw, config) * stored.angle_step_deg < 0:
        outdated.add("direction")  # either the scanner turns the other way now, or only its angles do
    if "line_integrals" in (config.scan.values, then.scan.values):  # each such scan sets its own count scale
        outdated.add("photons_per_count")
    for key in ("turn_deg", *VIEW_FINDINGS, "beam_hardening", "scatter"):
        if key in stored.findings and stored.findings[key].source == "given" and key not in given:
            log.info(
                "%s.%s was given for the calibration's own scan, and is not applied.", SECTIONS[key], key
            )
    if then.scan.spectrum and not config.scan.spectrum:
        log.info("scan.spectrum was given for the calibration's own scan, and is not applied.")
    return outdated
