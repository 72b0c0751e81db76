"""The `Calibration`: every value needed to correct a scan, frozen so that it can be stored.

`estimate` makes a `Calibration`, `correct` applies it, and `io.calibration` stores it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from cbct_mbir.geometry import Grid
from cbct_mbir.runtime.arrays import Array, Doubles, Floats
from cbct_mbir.selection import Selection
from cbct_mbir.settings import Config
from cbct_mbir.settings.acquisition import SHADING_KEYS

Source = Literal["given", "calibration", "file", "estimated", "default"]  # highest precedence first

ALIGNMENT_KEYS = ("axis_column", "tilt_deg", "direction")
CIRCLING_KEYS = ("axis_column", "tilt_deg")  # a motion that circles with the scanner is an error in these
FITTED_KEYS = ("axis_column", "tilt_deg", "central_row", "slant_deg", "turn_deg")  # by one joint fit
ORBIT_FINDINGS = (*ALIGNMENT_KEYS, *FITTED_KEYS[2:], "views")  # none is sought where vectors give each view
VIEW_FINDINGS = ("shifts_px", "motion")  # tables with a line for each view
SPOT_WIDTH_KEYS = ("source_blur_fwhm_mm", "focal_spot_fwhm_mm")
BLUR_WIDTH_KEYS = ("detector_blur_fwhm_mm", *SPOT_WIDTH_KEYS)
# The settings that a scan can tell, each with its section of the config.
SECTIONS = {
    **dict.fromkeys((*ALIGNMENT_KEYS, *FITTED_KEYS, *VIEW_FINDINGS), "geometry"),
    **dict.fromkeys(("views", "air_level", "suppress_rings", *SHADING_KEYS), "scan"),
    **dict.fromkeys(("photons_per_count", *BLUR_WIDTH_KEYS), "system"),
}


def _with_setting(config: Config, key: str, value: Any) -> Config:
    if key == "aluminium_mm":
        assert config.scan.spectrum
        key, value = "spectrum", config.scan.spectrum.model_copy(update={key: value})
    return config.updated(SECTIONS.get(key, "scan"), **{key: value})


def setting(config: Config, key: str) -> Any:
    """The value in a config of one of the keys of `SECTIONS`."""
    return getattr(getattr(config, SECTIONS[key]), key)


def applicable_keys(config: Config) -> list[str]:
    """The keys of `SECTIONS` that apply: one of the spot's two widths, and no axis beside vectors."""
    unused = {"source_blur_fwhm_mm" if config.system.source_blur_fwhm_mm is None else "focal_spot_fwhm_mm"}
    unused.update(ORBIT_FINDINGS if config.geometry.orbit_key else ())
    return [key for key in SECTIONS if key not in unused]


@dataclass(frozen=True)
class Finding:
    """The value that a job uses for one setting, and where that value comes from."""

    value: Any  # as the config would hold it
    source: Source = "estimated"
    uncertainty: float | None = None  # the standard error that noise leaves, where it is worked out
    doubt: str = ""  # why the scan does not tell the value, if it was sought in vain
    evidence: Any = field(default=None, compare=False, repr=False)  # the data behind the plots; not stored

    @property
    def was_sought(self) -> bool:
        """Whether an estimator looked for the value, with or without success."""
        return self.source == "estimated" or bool(self.doubt)

    def untold(self, doubt: str, evidence: Any = None) -> Self:
        """A copy that keeps the value, and records in `doubt` why the scan could not give an estimate."""
        return replace(self, doubt=doubt, evidence=evidence)


# Keyed like `SECTIONS`. A scan with a spectrum adds `effective_kev`, and `aluminium_mm` of `scan.spectrum`.
Findings = Mapping[str, Finding]


def evidence_of(findings: Findings, *keys: str) -> Any:
    """The evidence of the first of these findings that has any, or else None."""
    return next((findings[key].evidence for key in keys if key in findings and findings[key].evidence), None)


class AirReading(NamedTuple):
    """The signal and noise of a pixel in air, against which bad pixels and zingers are judged."""

    level: float
    noise: float  # relative to the level


@dataclass(frozen=True)
class Defects:
    """The pixels that are bad in every view, and the limits by which single readings are judged."""

    blind: Mapping[str, Array]  # a mask of the cropped frame for each kind of bad pixel
    air: AirReading | None = None  # None leaves single readings as they are
    ceiling: float | None = None  # the stored value at which the detector saturates
    clipped_level: float | None = None  # the counts that a saturated reading stands for, if they are known

    @cached_property
    def mask(self) -> Array | None:
        """All the blind pixels, if there are any."""
        mask = np.any(list(self.blind.values()), axis=0)
        return np.asarray(mask) if mask.any() else None


class Patches(NamedTuple):
    """The repaired readings of one view."""

    places: Array  # rising indices into the flattened frame
    values: Floats


@dataclass(frozen=True, kw_only=True)
class FrameCorrection:
    """The correction that turns one scan's stored frames into transmission, with no geometry applied."""

    selection: Selection  # the part that is read; detector roll adds rows to those asked for
    asked_rows: slice  # the rows asked for, among the binned rows that are read
    defects: Defects
    heel: Floats | None  # the heel effect that the flat fields have missed, as [row, column]
    views: Array  # the stored views that are used, which leaves out blank ones
    air_level: float  # the usual signal of air, in the units of `FrameReader.counts`
    drift: Doubles  # each used view's air signal, over that level
    follows_air: bool  # whether the frames hold steady air, by which they may be scaled
    # Repairs by stored view; a view without an entry is repaired as it is read.
    patches: Mapping[int, Patches]
    fault_counts: Mapping[str, int]  # how many readings were amiss, by kind
    row_checksums: Array  # checksums [selected view, row] of the cropped frames as stored
    checksum: int  # covers all the frames, once repaired and binned
    warnings: tuple[str, ...]  # raised while this correction was estimated


class ScatterScale(NamedTuple):
    """The numbers that turn a scatter-to-primary ratio into each view's scatter; see `ScatterModel`."""

    strength: float
    level: float
    air: float


class MaterialMap(NamedTuple):
    """Where the denser of two materials lies: its share of each coarse voxel, as [y, x, z]."""

    shares: Floats
    grid: Grid


@dataclass(frozen=True, kw_only=True)
class ScanIdentity:
    """A fingerprint that tells a scan from others, at the cost of reading three views."""

    shape: tuple[int, int, int]
    views_checksum: int  # covers the first, middle and last view
    flats_checksum: int  # covers the flat and dark fields

    def has_views_of(self, other: Self) -> bool:
        """Whether the two scans' views are the same, whatever their flats."""
        return (self.shape, self.views_checksum) == (other.shape, other.views_checksum)


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """The geometry, blur, gain, shading, ring gains, defects and drift of a scan."""

    stated: Config  # the user's and the file's settings, with the default in place of each `auto`
    findings: Findings
    scan: ScanIdentity | None = None  # the scan that it was made from
    frames: FrameCorrection | None = None  # None for frames that `deblur` has corrected already
    ring_gains: Floats | None = None  # each corrected pixel's gain, over its true gain
    searched_share: float = 1.0  # the share of the rows that were searched for rings; other gains are 1
    scatter_scale: ScatterScale | None = None
    material_map: MaterialMap | None = None
    geometry_warnings: tuple[str, ...] = ()
    angle_step_deg: float = 0.0  # of that scan's stated angles, to whose sign `direction` refers
    request_digest: str = ""  # `Request.digest`, by which a resumed job recognizes its calibration

    @cached_property
    def config(self) -> Config:
        """The stated config with the findings written in. It repeats the run on the same scan.

        A default is not written, or a stored config would pass off an assumed gain or axis as a known one.
        """
        config = self.stated
        for key, finding in self.findings.items():
            if finding.source != "default" or (key == "air_level" and self.frames):
                config = _with_setting(config, key, finding.value)
        return config

    def with_findings(self, findings: Findings) -> Self:
        """A copy in which these findings replace those of the same keys."""
        return replace(self, findings={**self.findings, **findings})

    def without_evidence(self) -> Self:
        """A copy that holds none of the slices and curves on which the findings rest."""
        return self.with_findings({key: replace(each, evidence=None) for key, each in self.findings.items()})

    @property
    def gain_error(self) -> float | None:
        """The RMS error of the pixels' gains in the rows that were searched; None if none were."""
        if self.ring_gains is None:
            rings = self.findings["suppress_rings"]
            return 0.0 if rings.value or rings.source in ("estimated", "calibration") else None
        return float(np.sqrt(np.mean(np.log(self.ring_gains) ** 2) / self.searched_share))

    def described_findings(self) -> dict[str, dict[str, Any]]:
        """The findings as plain values, for a summary. A table is given by its RMS length."""
        described = {}
        for key, finding in self.findings.items():
            value = list(finding.value) if isinstance(finding.value, tuple) else finding.value
            for name, each in _summarized(key, value).items():
                described[name] = {
                    "value": each,
                    "uncertainty": finding.uncertainty,
                    "source": finding.source,
                    "doubt": finding.doubt or None,
                }
        return described


def rms_length(vectors: Any) -> float:
    """The RMS length of vectors given as [view, component]."""
    return float(np.sqrt(np.square(vectors).sum(axis=1).mean()))


def _summarized(key: str, value: Any) -> dict[str, Any]:
    if key == "shifts_px":
        return {"shifts_rms_px": rms_length(value or [[0.0]])}
    if key == "motion":
        poses = np.array(value or [[0.0] * 6])
        return {"motion_rms_mm": rms_length(poses[:, :3]), "motion_rms_deg": rms_length(poses[:, 3:])}
    return {key: value}


def as_setting(value: Any) -> Any:
    """Convert a value read from JSON to the config's form, with tuples for lists."""
    return tuple(map(as_setting, value)) if isinstance(value, list) else value
