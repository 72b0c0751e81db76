"""Finds zingers: single pixels that a scattered photon or a cosmic ray has made too bright.

A zinger is as sharp along rows as along columns, and leaves its neighbours as they were. Whatever the beam
draws is spread by the blur, continues along some direction, or shows again in the next view.
"""

from collections.abc import Callable

import numpy as np

from cbct_mbir.correct.filling import mirrored
from cbct_mbir.runtime.arrays import Array, Floats, places_of

LEAST_ZINGER = 0.03  # a share of the reading; a smaller zinger does little harm, and could be real
ZINGER_DEVIATIONS = 6.0  # standard deviations of noise; about one false alarm in a billion readings
ZINGER_OVER_TEXTURE = 9.0  # least height over the median curvature nearby: the same margin for any noise
ZINGER_EVENNESS = 0.6  # least ratio of the heights along the two axes; the end of a line has a half
# The least dip of both neighbours, as a share of the zinger's height. A lone pixel's neighbours dip by a
# half; those of a step or a blurred point do not.
ZINGER_DIP = 0.35
# Least height of a zinger of several pixels, over the level around. Only that height and the adjacent views
# reveal one.
LEAST_CLUSTER = 0.15
AROUND = np.arange(-4, 5)  # pixels
MOST_CANDIDATES = 20_000  # more candidates than this in a frame are texture


def _patches(frame: Floats, rows: Array, columns: Array) -> Floats:
    """The patch around each pixel, as [pixel, row, column]; one row high if the frame has under three."""
    down = AROUND if len(frame) >= 3 else np.zeros(1, int)
    at = mirrored(rows[:, None] + down, frame.shape[0]), mirrored(columns[:, None] + AROUND, frame.shape[1])
    return np.asarray(frame[at[0][:, :, None], at[1][:, None]])


def _peaks(values: Array) -> Array:
    """How far each value lies above the mean of its two neighbours, along the last axis."""
    return np.asarray(values[..., 1:-1] - (values[..., :-2] + values[..., 2:]) / 2)


def _along_rows(patches: Floats) -> tuple[Array, Array]:
    """How far each patch's centre exceeds its row neighbours, and whether it is an isolated peak."""
    peaks = _peaks(patches)
    height = peaks[:, peaks.shape[1] // 2, 3]
    others = np.abs(peaks if peaks.shape[1] > 1 else peaks[..., [0, 1, 5, 6]]).reshape(len(peaks), -1)
    is_alone = peaks[:, peaks.shape[1] // 2, [2, 4]].max(axis=1) < -ZINGER_DIP * height
    return height, (height > ZINGER_OVER_TEXTURE * np.median(others, axis=1)) & is_alone


def _is_summit(frame: Floats, rows: Array, columns: Array, least: Array) -> Array:
    """Whether the frame falls away on both sides along some axis. It cheaply rules out most of an edge."""
    (height, width), own = frame.shape, frame[rows, columns]
    beside = [frame[rows, mirrored(columns + step, width)] for step in (-2, 2)]
    if height < 3:
        return np.asarray(own - np.maximum(*beside) > 0)
    above_and_below = [frame[mirrored(rows + step, height), columns] for step in (-2, 2)]
    is_vertical = own - np.minimum(*above_and_below) < least
    return np.asarray(
        (own - np.minimum(np.maximum(*beside), np.maximum(*above_and_below)) > least) & ~is_vertical
    )


def _is_island(patches: Floats, inside: Array, least: Array) -> Array:
    """Whether each patch's centre is in a spot of a few pixels, more than `least` above its surroundings."""
    found = np.zeros(len(patches), bool)
    for axis in (1, 2):  # the median removes what runs straight through, such as an edge
        near = np.where(inside, patches - np.median(patches, axis=axis, keepdims=True), -np.inf)[:, 2:7, 2:7]
        ring = np.concatenate(
            [near[:, [0, -1]].reshape(-1, 10), near[:, 1:-1, [0, -1]].reshape(-1, 6)], axis=1
        )
        around = np.sort(ring)[:, -2]
        height = near[:, 2, 2] - around
        raised = (near[:, 1:-1, 1:-1] > (around + height / 4)[:, None, None]).sum(axis=(1, 2))
        found |= (height > least) & (raised <= 4)
    return found


def _with_neighbours(patches: Floats, rows: Array, columns: Array, shape: tuple[int, ...]) -> Array:
    """The flat indices of these zingers, and of the pixels beside them that are raised half as much."""
    if patches.shape[1] == 1 or not len(patches):
        return np.asarray(rows * shape[1] + columns)
    raised = np.minimum(*(patches - np.median(patches, axis=axis, keepdims=True) for axis in (1, 2)))[
        :, 3:6, 3:6
    ]
    own = raised[:, 1:2, 1:2]
    is_struck = (raised > own / 2) & (own > LEAST_CLUSTER * patches[:, 4:5, 4:5] / 2)
    is_struck[:, 1, 1] = True
    hit, down, across = np.nonzero(is_struck)
    return np.asarray(
        mirrored(rows[hit] + down - 1, shape[0]) * shape[1] + mirrored(columns[hit] + across - 1, shape[1])
    )


def find_zingers(frame: Floats, air: float, noise: float, neighbours: Callable[[], list[Floats]]) -> Array:
    """The flat indices of a frame's zingers.

    `noise` is the relative noise in air. `neighbours` reads the adjacent views, and is called only if this
    frame alone cannot decide.
    """
    if frame.shape[1] < len(AROUND):
        return np.zeros(0, int)
    peaks = _peaks(np.pad(frame, ((0, 0), (1, 1)), "reflect"))
    rows, columns = places_of(
        peaks > np.float32(ZINGER_DEVIATIONS * noise * air / 3) + np.float32(LEAST_ZINGER) * frame
    )
    level = frame[rows, columns] - peaks[rows, columns]
    # The second term is for the long tail that a count of a few photons has.
    margin = ZINGER_DEVIATIONS * noise * (np.sqrt(air * np.maximum(level, air / 9)) + noise * air)
    is_high = (peaks[rows, columns] > margin) & _is_summit(frame, rows, columns, peaks[rows, columns] / 2)
    rows, columns, least = rows[is_high], columns[is_high], (margin + LEAST_CLUSTER * level)[is_high]
    if not 0 < len(rows) <= MOST_CANDIDATES:
        return np.zeros(0, int)
    patches = _patches(frame, rows, columns)
    across, is_peak = _along_rows(patches)
    is_zinger, is_suspect = np.zeros_like(is_peak), is_peak
    if patches.shape[1] > 1:
        down, is_peak_down = _along_rows(patches.swapaxes(1, 2))
        is_even = np.minimum(across, down) > ZINGER_EVENNESS * np.maximum(across, down)
        is_zinger = is_peak & is_peak_down & is_even
        near = [index[:, None] + AROUND for index in (rows, columns)]
        in_rows, in_columns = ((at >= 0) & (at < n) for at, n in zip(near, frame.shape, strict=True))
        is_island = _is_island(patches, in_rows[:, :, None] & in_columns[:, None], least)
        is_suspect = ~is_zinger & (((is_peak | is_peak_down) & is_even) | is_island)
    if is_suspect.any() and (others := [_patches(other, rows, columns) for other in neighbours()]):
        # True detail shows nearby in the next view, along both axes. An edge shows along only one.
        in_time = np.stack(others, axis=1)
        level_with = slice(3, 6) if patches.shape[1] > 1 else slice(None)  # things move mostly sideways
        is_new = _peaks(in_time[:, :, level_with]).max(axis=(1, 2, 3)) < across / 2
        if patches.shape[1] > 1:
            is_new |= _peaks(in_time[:, :, 2:7].swapaxes(2, 3)).max(axis=(1, 2, 3)) < down / 2
        is_zinger |= is_suspect & is_new
    return _with_neighbours(patches[is_zinger], rows[is_zinger], columns[is_zinger], frame.shape)
