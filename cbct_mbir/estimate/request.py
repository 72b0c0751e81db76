"""The request to the estimators: which settings of a scan are known, and which are sought."""

import hashlib
import json
import math
import zlib
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from cbct_mbir.calibration import (
    BLUR_WIDTH_KEYS,
    ORBIT_FINDINGS,
    SECTIONS,
    SPOT_WIDTH_KEYS,
    VIEW_FINDINGS,
    Calibration,
    Finding,
    Findings,
    Source,
    applicable_keys,
    setting,
)
from cbct_mbir.errors import InputError
from cbct_mbir.estimate.geometry.axis_search import MOST_TILT_DEG
from cbct_mbir.estimate.geometry.stated import without_unused_keys
from cbct_mbir.runtime.arrays import Array
from cbct_mbir.scan import RawScan
from cbct_mbir.selection import Selection
from cbct_mbir.settings import ALTERNATIVES, Config, ScanSettings
from cbct_mbir.settings.acquisition import KEPT_KEYS

TILT_CONTEXT_ROWS = 8  # extra rows, in which a Fourier shift's ringing at the border dies away
# The keys that `--auto` seeks unless they are stated.
AUTO_KEYS = (
    *ORBIT_FINDINGS, *VIEW_FINDINGS, "suppress_rings", "beam_hardening", "scatter",
    "detector_blur_fwhm_mm", "focal_spot_fwhm_mm",
)  # fmt: skip
# The value that a key has while it is sought, and keeps if the scan does not tell it. Other keys have None.
PLAIN = {
    "tilt_deg": 0.0,
    "direction": "as-given",
    "suppress_rings": False,
    **dict.fromkeys(BLUR_WIDTH_KEYS, 0.0),
}


def alternatives(key: str) -> tuple[str, ...]:
    """The keys that say the same thing as this one, itself included, apart from `scan.spectrum`."""
    return next((keys for section, keys in ALTERNATIVES if key in keys and section != "scan"), (key,))


def _default(raw: RawScan, key: str) -> Any:
    """The value that a job uses for a key that is neither stated nor found."""
    middles = {"central_row": (raw.shape[1] - 1) / 2, "axis_column": (raw.shape[2] - 1) / 2}
    return middles.get(key, PLAIN.get(key))


def _source(config: Config, key: str, given: Collection[str]) -> Source:
    """Where a key's value comes from. `auto` is no value."""
    section = getattr(config, SECTIONS[key])
    stated = {name for name in alternatives(key) if getattr(section, name) not in (None, "auto")}
    stated &= section.model_fields_set
    return "default" if not stated else "given" if stated & set(given) else "file"


def _check_deblurred(raw: RawScan, config: Config) -> None:
    """Refuse to correct frames that `deblur` wrote.

    Hardening and scatter settings pass if there is a `blur_checksum`, which shows that `deblur` applied them.
    """
    plain = ScanSettings(values="line_integrals", air_level=config.scan.air_level, deblurred=True)
    vouched = dict.fromkeys(("blur_checksum", *KEPT_KEYS)) if config.scan.blur_checksum else {}
    if (
        config.scan.model_copy(update={**vouched, "suppress_rings": None}).model_dump() != plain.model_dump()
        or config.scan.suppress_rings
        or config.geometry.tilt_deg
        or config.geometry.auto_keys
    ):
        raise InputError(
            f"{raw.name} is already corrected and deblurred. Give scan settings, tilt and `auto` to `deblur`."
        )


@dataclass(frozen=True, kw_only=True)
class Request:
    """The question that the estimators are to answer about one scan."""

    raw: RawScan
    known: Calibration  # the settled values, with the `PLAIN` value of each key that is sought
    sought: frozenset[str] = frozenset()
    # Keys set to `auto`, for which a failure may be an error or a warning.
    insisted: frozenset[str] = frozenset()
    for_volume: bool = False  # whether ring gains are needed only in the rows that see the config's volume
    bad_pixels: dict[str, Array] = field(default_factory=dict)  # masks by kind, from a calibration
    is_geometry_checked: bool = False  # whether a stored calibration has checked this geometry on this scan
    reads_for_any_tilt: bool = False

    @classmethod
    def of(
        cls,
        raw: RawScan,
        config: Config,
        given: Collection[str] = (),
        *,
        auto: bool = False,
        needs_gain: bool = True,
        for_volume: bool = False,
    ) -> Self:
        """Build the request for a scan, without reading a frame.

        It seeks each key that is set to `auto`. With `auto=True` it also seeks the `AUTO_KEYS` that are
        unstated.

        `given` names the keys that the user has set. The config's other values come from the scan's file.
        """
        config = config if config.scan.deblurred else without_unused_keys(config)
        findings = {
            key: Finding(setting(config, key), _source(config, key, given)) for key in applicable_keys(config)
        }
        for key in ("axis_column", "central_row"):
            if key in findings and findings[key].value is None:
                findings[key] = Finding(_default(raw, key), "default")
        if config.scan.deblurred:
            _check_deblurred(raw, config)
            return cls(raw=raw, known=Calibration(stated=config, findings=findings))

        insisted = {key for key, finding in findings.items() if finding.value == "auto"}
        for key in insisted.intersection(BLUR_WIDTH_KEYS):
            if findings[key].source != "default":  # a measured curve wins over a width
                findings[key], insisted = replace(findings[key], value=None), insisted - {key}
                config = config.updated("system", **{key: None})
        request = cls(raw=raw, known=Calibration(stated=config, findings=findings), for_volume=for_volume)
        request = request.seeking(
            [*insisted, *(AUTO_KEYS if auto else ()), *["photons_per_count"] * needs_gain]
        )
        rings = {"suppress_rings"} if config.scan.suppress_rings else set()  # true also seeks the gains
        return replace(request, sought=request.sought | rings, insisted=frozenset(insisted))

    def seeking(self, keys: Iterable[str]) -> Self:
        """The request with these keys sought too, unless they have a value other than the default."""
        findings, stated = dict(self.known.findings), self.known.stated
        opened = {key for key in keys if key in findings and findings[key].source == "default"}
        opened -= {"beam_hardening"} if stated.scan.spectrum else set()
        for key in opened:
            stated = stated.updated(SECTIONS[key], **{key: PLAIN.get(key)})
            findings[key] = Finding(_default(self.raw, key), "default")
        return replace(
            self,
            known=replace(self.known, stated=stated, findings=findings),
            sought=self.sought | opened,
            reads_for_any_tilt=self.reads_for_any_tilt or "tilt_deg" in opened,
        )

    def taking(self, findings: Findings) -> Self:
        """The request with these findings known, and so no longer sought."""
        stated, kept = self.known.stated, dict(self.known.findings)
        for key in findings:
            for other in set(alternatives(key)) - {key}:
                stated = stated.updated(SECTIONS[key], **{other: None})
                kept.pop(other, None)
        answered = {other for key in findings for other in alternatives(key)}
        known = replace(self.known, stated=stated, findings={**kept, **findings})
        return replace(self, known=known, sought=self.sought - answered, insisted=self.insisted - answered)

    def answered_by(self, findings: Findings) -> Self:
        """The request with these findings adopted for the geometry, focal spot and shading that it seeks."""
        keys = {
            *self.sought & {*ORBIT_FINDINGS, *VIEW_FINDINGS, *SPOT_WIDTH_KEYS, "beam_hardening", "scatter"}
        }
        keys.update(["beam_hardening_limit"] * ("beam_hardening" in keys))
        keys.update(["scatter_fwhm_mm"] * ("scatter" in keys or self.config.scan.lacks_scatter_width))
        # An axis that is not stated is estimated unasked, where the detector's middle does not fit.
        keys.update(
            ["axis_column"]
            * (self.config.geometry.axis_column is None and "axis_column" in self.known.findings)
        )
        return self.taking({key: findings[key] for key in SECTIONS if key in keys and key in findings})

    def seeks(self, *keys: str) -> bool:
        """Whether any of these keys is sought."""
        return not self.sought.isdisjoint(keys)

    @property
    def config(self) -> Config:
        """The settings as far as they are known."""
        return self.known.config

    @property
    def seeks_shading(self) -> bool:
        """Whether hardening, scatter, or only the width of a given scatter is sought."""
        return self.seeks("beam_hardening", "scatter") or self.config.scan.lacks_scatter_width

    @property
    def needs_sample(self) -> bool:
        """Whether a sought estimate needs every view in memory. The other estimates read only a few views."""
        return self.seeks_shading or self.seeks(
            "tilt_deg", "direction", "views", *VIEW_FINDINGS, "suppress_rings", *SPOT_WIDTH_KEYS
        )

    def rows_to_read(self) -> tuple[Selection, slice]:
        """The part of the frames to read, and which of its binned rows were asked for.

        Undoing detector roll draws on the rows above and below, so a crop is read with a margin.
        """
        config, (_, height, width) = self.config, self.raw.shape
        asked = Selection.of(self.raw.shape, config.scan)
        tilt = MOST_TILT_DEG if self.reads_for_any_tilt else config.geometry.tilt_deg
        if not (config.scan.rows and isinstance(tilt, float) and tilt):
            return asked, slice(0, asked.shape[0])
        (down, across), binning = config.geometry.pitch_mm(), asked.binning[0]
        reach = np.tan(np.radians(abs(tilt))) * width * across / down
        margin = math.ceil(reach / binning) + TILT_CONTEXT_ROWS
        above, below = (min(margin, room // binning) for room in (asked.rows.start, height - asked.rows.stop))
        rows = slice(asked.rows.start - above * binning, asked.rows.stop + below * binning)
        return replace(asked, rows=rows), slice(above, above + asked.shape[0])

    def digest(self) -> str:
        """A hash that two requests share if they would give the same scan the same calibration."""
        sections = {"geometry", "scan", "system", *["volume"] * self.for_volume}
        arrays = (
            self.raw.angles_deg,
            self.raw.recorded_shifts,
            self.raw.exposures,
            self.known.ring_gains,
            *self.bad_pixels.values(),
        )
        parts = [
            self.config.model_dump(mode="json", include=sections),
            [sorted(self.sought), sorted(self.insisted)],
            [None if array is None else zlib.crc32(array.tobytes()) for array in arrays],
        ]
        return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]
