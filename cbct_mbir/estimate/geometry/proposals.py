"""What opposite rays propose for the alignment. They see finer detail than the joint fit does."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cbct_mbir.calibration import Calibration, Finding, Findings
from cbct_mbir.estimate.circular import CircularView
from cbct_mbir.estimate.geometry.axis_search import Alignment, estimate_alignment
from cbct_mbir.estimate.measure.verdict import DOUBTFUL, credence, lead
from cbct_mbir.estimate.sample import Sample
from cbct_mbir.geometry.limits import MOST_DETECTOR_TURN_DEG
from cbct_mbir.runtime.arrays import Floats, as_floats
from cbct_mbir.settings import Config

VISIBLE_PIXELS = 1.0  # of the job's; an image that is further off than this has visibly doubled edges
OPPOSITE = {"as-given": "reversed", "reversed": "as-given"}


def match_opposite_rays(sample: Sample, config: Config, *, fits_tilt: bool) -> Alignment:
    """Match opposite rays. The columns of the result are those of the stored frames."""
    frames = sample.frames.within(config.scan)
    real, selection = frames.scanner(config), frames.selection
    circular = CircularView.of(real)

    def transmission(index: int) -> Floats:
        return circular.frame(index, frames.view(int(circular.views[index])))

    # A helix's thin slab shows no tilt, and its rows were chosen for the direction as it stands.
    tilt = 0.0 if real.is_helical else float(config.geometry.tilt_deg)
    found = estimate_alignment(
        transmission, circular.scanner, tilt, fits_tilt=fits_tilt and not real.is_helical
    )
    # A shift that all the views share has moved the scanner's axis, and is no part of the setting.
    shared = (
        circular.scanner.axis_column - frames.scanner(config.updated("geometry", shifts_px=None)).axis_column
    )
    return replace(
        found,
        axis_column=selection.stored_column(found.axis_column - shared),
        axis_error=found.axis_error and found.axis_error * selection.binning[1],
        direction=0 if real.is_helical else found.direction,
        columns=np.array(list(map(selection.stored_column, found.columns - shared))),
    )


def match_either_way(sample: Sample, config: Config, sought: Collection[str]) -> Alignment:
    """Match opposite rays. A helix's direction pairs its rows, so both are tried if that is sought."""
    configs = [config]
    if "direction" in sought and config.geometry.feed_mm_per_turn:
        configs.append(config.updated("geometry", direction=OPPOSITE[config.geometry.direction]))
    matches = (match_opposite_rays(sample, each, fits_tilt="tilt_deg" in sought) for each in configs)
    return min(matches, key=lambda rays: rays.mismatch.min(initial=np.inf))


def misses_the_axis(rays: Alignment, sample: Sample, known: Calibration) -> bool:
    """Whether opposite rays put the axis visibly off the one that is in use."""
    used = known.findings["axis_column"].value
    apart = abs(rays.axis_column - used) / sample.full.selection.binning[1]
    return not rays.doubt and rays.beats_given_axis and apart > VISIBLE_PIXELS


def rays_lead(challenger: Alignment, rival: Alignment) -> float:
    """The errors by which opposite rays agree better under one alignment, where both have compared them."""
    shapes = challenger.differences.shape, rival.differences.shape
    if shapes[0][0] != shapes[1][0] or not (width := min(shapes[0][1], shapes[1][1])):
        return 0.0
    new, old = (
        as_floats(each.differences[:, (columns - width) // 2 :][:, :width])
        for each, (_, columns) in zip((challenger, rival), shapes, strict=True)
    )
    return lead(new, old)


def _table_aside(sample: Sample, config: Config, square: Alignment) -> Findings:
    """The slant and the axis, if the axis is off the middle because the table was moved aside.

    The detector then faces the source at its middle. Only the few rays that are measured from both sides can
    tell that: any slant gives the rest a volume that explains them.
    """
    scanner = sample.frames.scanner(config)
    slant = math.atan(float(-scanner.columns_mm.mean()) / scanner.source_to_detector_mm)
    moved_mm = abs(slant) * scanner.coverage.long_mm**2 / scanner.source_to_detector_mm
    is_visible = moved_mm / scanner.pixel_mm[1] * sample.pixel_ratio > VISIBLE_PIXELS
    if not is_visible or abs(degrees := round(math.degrees(slant), 3)) > MOST_DETECTOR_TURN_DEG:
        return {}
    aside = match_opposite_rays(sample, config.updated("geometry", slant_deg=degrees), fits_tilt=False)
    if credence(abs(margin := rays_lead(aside, square))) < 1 / 2:
        doubt = f"it is {degrees:g} if the table was moved aside, and 0 if the detector was, and both fit"
        return {"slant_deg": Finding(0.0, "default", doubt=doubt)}
    axis = Finding(round(aside.axis_column, 3), uncertainty=aside.axis_error)
    return {"slant_deg": Finding(degrees), "axis_column": axis} if margin > 0 else {}


@dataclass(frozen=True)
class Proposals:
    """The match of opposite rays, and what it says of the keys that are sought."""

    rays: Alignment
    findings: Findings  # those that are beyond its own doubt, which stand unless the joint fit refutes them
    start: Findings  # its best guesses, from which that fit starts

    @classmethod
    def of(cls, rays: Alignment, sample: Sample, known: Calibration, keys: Collection[str]) -> Self:
        """The proposals of `rays`, which were matched under `known`."""
        found, guesses = dict[str, Finding](), dict[str, Finding]()
        if len(rays.columns):
            guesses["axis_column"] = Finding(round(rays.axis_column, 3), uncertainty=rays.axis_error)
        if rays.direction < 0:
            guesses["direction"] = Finding(OPPOSITE[known.config.geometry.direction])
        if not rays.doubt:
            found["axis_column"] = guesses["axis_column"]
            if rays.tilt_error is not None and abs(rays.tilt_deg) > DOUBTFUL * rays.tilt_error:
                found["tilt_deg"] = Finding(round(rays.tilt_deg, 3), uncertainty=rays.tilt_error)

        def sought(findings: Findings) -> Findings:
            return {key: finding for key, finding in findings.items() if key in keys}

        if "slant_deg" in keys and not rays.doubt:
            square = known.with_findings(sought({**guesses, **found, "slant_deg": Finding(0.0)})).config
            is_square = not known.config.geometry.slant_deg
            found |= _table_aside(
                sample, square, rays if is_square else match_opposite_rays(sample, square, fits_tilt=False)
            )
        return cls(rays, sought(found), sought({**guesses, **found}))
