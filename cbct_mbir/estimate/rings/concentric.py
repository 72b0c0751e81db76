"""Separates gain errors from real features that are round about the axis, such as a centred wire or tube.

No reconstruction tells them from rings. But they cast the shadow of a disc, the same on both sides of the
axis, and stand out from what gain errors make by chance. So each row is fitted, by orthogonal least squares,
with as few such shadows as it needs. Single pixels compete with them, for the gain errors that stand out too.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from cbct_mbir.estimate.rings.traces import disc_shadows, ray_offsets
from cbct_mbir.geometry import Scanner
from cbct_mbir.physics.constants import SIGMA_PER_MEDIAN_DEVIATION
from cbct_mbir.runtime.arrays import Array, Floats, as_floats

BLURS = (0.4, 1.0, 2.0)  # the discs' blurs, as standard deviations in pixels; sums of them make any other
RADIUS_STEP = 0.5  # pixels
RADIUS_SLACK = 0.3  # pixels, by which a real disc's radius may differ from that of the nearest term
BLUR_SLACK = 1.0  # square pixels, by which the variance of its blur may differ
# The significance thresholds, in standard deviations. Few of the trial discs lie on the axis, where samples
# are mounted, so chance passes fewer there and the threshold is lower.
SIGNIFICANT, SIGNIFICANT_ON_AXIS, ON_AXIS_PIXELS = 4.5, 3.0, 2.5
LOPSIDED = 0.5  # a shadow whose two sides differ by more than this share of their sum is no disc's
FAINTEST_ERROR = 2e-4  # a smaller gain error draws no visible ring
MOST_TERMS = 48  # the most terms fitted to one row
POOLED_ROWS = 8  # a feature along the axis that is too faint for one row shows in their mean
STEADYING_ROWS = 9  # rows in the first median; a second takes three times as many, at its lower noise
FEATURE_PIXELS = 15  # the width of the edge of a disc's shadow
LEAST_NOVELTY = 1e-4  # the share of a term's energy that those already taken must leave unexplained
LEAST_SHARPNESS = 0.1  # the share of a pixel's error that must be sharp and lasting; a blotch has this much
LEAST_PIXEL_NOVELTY = 0.7  # the same for a pixel; with less, a run of pixels could mimic anything smooth


def spread_about_zero(values: Array) -> float:
    """The standard deviation, from the median, so that a few real features do not count."""
    return SIGMA_PER_MEDIAN_DEVIATION * float(np.median(np.abs(values))) if values.size else 0.0


def _steadied(discs: Floats, rows: int, chance: float) -> Floats:
    """Replace each row's discs by the median of its neighbours', where they differ only by chance.

    A row's own fit takes up some of its gain errors, so there the median is the better.
    """
    usual = ndimage.median_filter(discs, (rows, 1), mode="mirror")
    energy = FEATURE_PIXELS * ndimage.uniform_filter1d((discs - usual) ** 2, FEATURE_PIXELS)
    is_own = (
        ndimage.maximum_filter1d(energy, FEATURE_PIXELS) > (SIGNIFICANT * chance) ** 2 / 2
    )  # half of the energy lies on each side of the axis
    return np.where(is_own, discs, usual)


class ConcentricFit:
    """Fits discs to rows that have been through `high_pass`. `spread` measures the errors in rows."""

    def __init__(
        self, scanner: Scanner, high_pass: Callable[[Array], Floats], spread: Callable[[Floats], float]
    ) -> None:
        offsets = ray_offsets(scanner, np.arange(scanner.shape[1]))
        radii = np.arange(RADIUS_STEP, np.abs(offsets).max(), RADIUS_STEP)
        sharp = disc_shadows(scanner, radii)
        blurred = (ndimage.gaussian_filter1d(sharp, blur, mode="nearest") for blur in BLURS)
        terms = np.concatenate([*map(high_pass, blurred), high_pass(np.eye(len(offsets)))])
        self.high_pass, self.spread = high_pass, spread
        self.sizes = np.maximum(np.linalg.norm(terms, axis=1), 1e-20)
        self.terms, self.discs = as_floats(terms / self.sizes[:, None]), len(BLURS) * len(radii)
        self.sides = np.sign(offsets)
        self.opposed = as_floats(self.terms[: self.discs] * self.sides)
        self.is_two_sided = np.tile(radii < min(-offsets[0], offsets[-1]), len(BLURS))
        disc_bars = np.where(radii <= ON_AXIS_PIXELS, SIGNIFICANT_ON_AXIS, SIGNIFICANT)
        self.bars = np.concatenate([np.tile(disc_bars, len(BLURS)), np.full(len(offsets), SIGNIFICANT)])

    def _chance(self, rows: Floats) -> float:
        return max(self.spread(rows), FAINTEST_ERROR)

    def _thresholds(self, rows: Floats) -> Floats:
        """The score that each term must pass.

        The chance level comes from the difference of the two sides, which shows gain errors and no disc.
        """
        least, kinds = (
            self._chance(rows),
            np.split((rows @ self.opposed.T)[:, self.is_two_sided], len(BLURS), axis=1),
        )
        chance = np.repeat(
            [max(spread_about_zero(scores), least) for scores in kinds], self.discs // len(BLURS)
        )
        return as_floats(self.bars * np.concatenate([chance, np.full(rows.shape[1], least)]))

    def _fitted(self, row: Floats, taken: Array, chance: float) -> tuple[Array, Array]:
        """Fit the `taken` terms to a row by least squares. Returns their coefficients and the fitted row.

        A disc may also shift a little in radius and in blur.
        """
        terms, is_disc = self.terms[taken].astype(float), taken < self.discs
        discs = terms[is_disc] * np.linalg.lstsq(terms.T, row)[0][is_disc, None]
        padded = np.pad(discs, ((0, 0), (1, 1)), "edge")
        shifts = [RADIUS_SLACK * np.gradient(discs, axis=1) * self.sides, BLUR_SLACK / 2 * np.diff(padded, 2)]
        terms = np.concatenate([terms, *shifts])
        priors = np.diag(np.where(np.arange(len(terms)) < len(taken), 0, chance))
        amounts = np.linalg.lstsq(np.concatenate([terms.T, priors]), np.pad(row, (0, len(terms))))[0]
        return amounts[: len(taken)], amounts @ terms

    def _select(self, rows: Floats, seeds: Array, sharp: Floats) -> Array:
        """Choose each row's terms, as a mask [row, term]. The `seeds` come first, whatever their size."""
        thresholds, taken = self._thresholds(rows), np.zeros(seeds.shape, bool)
        going, left, novelty = np.arange(len(rows)), rows.copy(), np.ones(seeds.shape, np.float32)
        basis = np.zeros((len(rows), 0, rows.shape[1]), np.float32)
        for _ in range(min(MOST_TERMS, rows.shape[1] // 4)):
            scores = np.abs(left @ self.terms.T) / np.sqrt(np.maximum(novelty, LEAST_NOVELTY))
            is_open = (scores > thresholds) & (novelty > LEAST_NOVELTY)
            is_open[:, self.discs :] &= novelty[:, self.discs :] > LEAST_PIXEL_NOVELTY
            is_open[:, self.discs :] &= sharp[going] > LEAST_SHARPNESS * np.abs(left)
            is_lopsided = np.abs(left @ self.opposed.T) > LOPSIDED * scores[:, : self.discs]
            is_open[:, : self.discs] &= ~(is_lopsided & self.is_two_sided)
            scores = np.where(seeds[going] & (novelty > LEAST_NOVELTY), np.inf, scores * is_open)
            has_more = scores.max(axis=1) > 0
            if not has_more.any():
                break
            going, left, novelty, basis, scores = (
                each[has_more] for each in (going, left, novelty, basis, scores)
            )
            taken[going, (best := scores.argmax(axis=1))] = True
            new = self.terms[best]
            for _ in range(2):  # once is not enough in single precision
                new -= np.einsum("rk,rkc->rc", np.einsum("rkc,rc->rk", basis, new), basis)
            new /= np.linalg.norm(new, axis=1, keepdims=True)
            basis = np.concatenate([basis, new[:, None]], axis=1)
            left -= new * np.sum(left * new, axis=1, keepdims=True)
            novelty -= (new @ self.terms.T) ** 2
        return taken

    def split(self, rows: Floats, sharp: Floats) -> tuple[Floats, Floats]:
        """The errors of the single pixels that stand out, and the rows without those and the discs.

        `sharp` is the finest detail near each pixel that lasts the whole scan, as no object's trace does.
        """
        seeds = np.zeros((len(rows), len(self.terms)), bool)
        if len(rows) > 1:
            starts = np.arange(0, len(rows), POOLED_ROWS)
            counts = np.diff(starts, append=len(rows))
            pooled = as_floats(np.add.reduceat(rows, starts) / np.sqrt(counts)[:, None])
            seeds[:, : self.discs] = self._select(
                pooled, seeds[starts], np.maximum.reduceat(sharp, starts) * np.sqrt(counts)[:, None]
            ).repeat(counts, axis=0)[:, : self.discs]
        outliers, left, chance = np.zeros_like(rows), rows.copy(), self._chance(rows)
        for row, is_taken in enumerate(self._select(rows, seeds, sharp)):
            taken = np.flatnonzero(is_taken)
            amounts, fitted = self._fitted(rows[row], taken, chance)
            left[row] -= fitted
            outliers[row, taken[taken >= self.discs] - self.discs] = (amounts / self.sizes[taken])[
                taken >= self.discs
            ]
        discs = rows - left - self.high_pass(outliers)
        steady = _steadied(discs, STEADYING_ROWS, chance)
        steady = _steadied(steady, 3 * STEADYING_ROWS, chance * np.sqrt(np.pi / 2 / STEADYING_ROWS))
        return outliers, left + discs - steady
