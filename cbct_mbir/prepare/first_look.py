"""A look at a few views, which finds the air, the beam's profile and what must be repaired."""

import logging
import math

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.prepare.air import Air
from cbct_mbir.prepare.beam_profile import fading_at_sides, heel_profile
from cbct_mbir.prepare.blind_pixels import faulty_borders, shaded_borders, stuck_at_the_top, stuck_pixels
from cbct_mbir.prepare.defects import Defects, find_ceiling
from cbct_mbir.prepare.filling import Filling
from cbct_mbir.prepare.frames import FrameReader, Repairs
from cbct_mbir.prepare.kinds import check_integrals, check_not_integrals, check_not_inverted
from cbct_mbir.runtime.arrays import Array, Floats, as_floats

log = logging.getLogger(__name__)

AIR_VIEWS, AIR_PIXELS = 16, 1 << 24  # at most; the air is the same in all, so a few will do
SUCCESSIVE_VIEWS = 6  # in which noise is told from motion
VISIBLE_FADING = 0.05  # towards the sides; it turns into cupping of about twice that
CLIPPED_SHARE = 0.01  # of the pixels, saturated in every sampled view: more than a few that are stuck


def _lines(mask: Array) -> str:
    counts = {"rows": mask.all(axis=1).sum(), "columns": mask.all(axis=0).sum()}
    return " and ".join(
        f"{count} {name[: -1 if count == 1 else None]}" for name, count in counts.items() if count
    )


def _blind_pixels(samples: Floats, known: dict[str, Array]) -> dict[str, Array]:
    """The masks by kind. It fills those pixels of the samples, in place."""
    blind = dict(known)

    def add(kind: str, mask: Array) -> Array:
        before = np.any([np.zeros_like(mask), *blind.values()], axis=0)
        if (mask & ~before).any():
            blind[kind] = mask & ~before | blind.get(kind, False)
            filling = Filling(mask | before)
            for frame in samples:
                filling.apply(frame)
        return mask

    add("dead_or_hot", stuck_at_the_top(samples))
    if (shaded := add("shaded", shaded_borders(samples))).any():
        log.info("A collimator shades %s at the frame's border. They are left out.", _lines(shaded))
    air = Air.find(samples[:: len(samples) // 4 + 1])
    surely_lit = Defects(air.level, air.noise).surely_lit
    add("dead_or_hot", stuck_pixels(samples, is_noisy=air.noise > 0, surely_lit=surely_lit))
    if (faulty := add("off_level", faulty_borders(samples))).any():
        log.info(
            "At the frame's border, %s read unlike the air further in. They are left out.", _lines(faulty)
        )
    return blind


def _ceiling(
    frames: FrameReader, stored: Array, views: Array, blind: Array | None
) -> tuple[float | None, float | None]:
    """The stored value at which readings are cut off, and the counts that those stand for, if known."""
    settings = frames.settings
    if settings.values != "intensity":
        return None, None
    successive = np.stack([frames.stored(view) for view in views[:SUCCESSIVE_VIEWS]])
    ceiling = settings.saturation or find_ceiling(stored, successive)
    seeing = True if blind is None else ~blind
    if not ceiling or np.mean((stored >= ceiling).all(axis=0) & seeing) < CLIPPED_SHARE:
        return ceiling, None
    highest = ceiling - (0.0 if frames.dark is None else float(np.median(frames.dark)))
    if settings.air_level and settings.air_level > 0.99 * highest:
        if settings.air_level > 1.01 * highest:
            log.warning(
                "Air is clipped at %g. Such readings are taken as air, so the object's thinnest parts are "
                "lost, and the rest reads a little high.",
                ceiling,
            )
        return ceiling, settings.air_level
    log.warning(
        "Air is clipped at %g, the top of the detector's range, so its true level is unknown and every "
        "attenuation may come out too low. Lower the exposure, or give the true level as scan.air_level.",
        ceiling,
    )
    return ceiling, None


def first_look(frames: FrameReader, views: Array) -> tuple[Air, Repairs, Floats | None]:
    """The air, the repairs, and the beam's profile if it needs correcting. `frames` is left as it was."""
    settings, name = frames.settings, frames.raw.name
    count = max(min(AIR_VIEWS, AIR_PIXELS // math.prod(frames.raw.shape[1:])), 4)
    chosen = np.unique(views[np.linspace(0, len(views) - 1, count).astype(int)]).tolist()
    stored, samples = (np.stack(list(map(read, chosen))) for read in (frames.stored, frames.counts))
    brightest = samples.max(axis=(1, 2))
    lit = brightest > 0.1 * np.median(brightest)
    if settings.values == "line_integrals":
        check_integrals(np.nan_to_num(as_floats(stored), posinf=0, neginf=0), name)
    if not lit.any():
        raise InputError(
            f"{name} holds no signal: its frames are zero, invalid or no brighter than the dark."
        )
    blind, samples = frames.repairs.blind, samples[lit]
    if settings.values != "line_integrals":
        check_not_integrals(samples, name)
    if settings.repair_pixels:
        blind = _blind_pixels(samples, blind)
    if settings.values != "line_integrals":
        check_not_inverted(samples, settings.values, name)
    profile = (
        heel_profile(samples) if settings.normalize_frames and settings.values != "line_integrals" else None
    )
    if profile is not None:
        log.info(
            "The air shows a beam that varies by %.0f%% across the frame. That is corrected.",
            100 * np.ptp(profile),
        )
        samples /= profile
    is_uncorrected = settings.values != "line_integrals" and frames.flat_level is None
    if is_uncorrected and (fading := fading_at_sides(samples)) > VISIBLE_FADING:
        log.warning(
            "Both sides of the frames are %.0f%% darker than the air further in, so attenuation will be "
            "uneven. Give flats of this beam, or crop the sides with scan.columns.",
            100 * fading,
        )
    air = Air.find(samples)
    defects = Defects(air.level, air.noise) if settings.repair_pixels else None
    return air, Repairs(blind, defects, *_ceiling(frames, stored[lit], views, Repairs(blind).mask)), profile
