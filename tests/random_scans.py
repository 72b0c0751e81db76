"""Exact scans of objects drawn at random, on any orbit and with any faults. No product code is used."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from tests import oracle, orbits

PITCH, REACH, ENDLESS = 0.8, 12.5, 500.0  # mm; no object reaches further from the axis
KINDS = ("fruit", "pipe", "crystal", "washer", "pebble", "gravel", "sponge", "reeds", "sandwich")


@dataclass(frozen=True)
class Solid:
    """A ball, a can or a box of unit half size, stretched to `radii`, turned and moved."""

    form: str
    centre: tuple
    radii: tuple
    mu: float
    turn_deg: tuple = (0, 0, 0)

    def chords(self, source, rays):
        into = Rotation.from_rotvec(self.turn_deg, degrees=True).as_matrix() / self.radii
        start, steps = (source - self.centre) @ into, rays @ into + 1e-12
        rounded = {"ball": 3, "can": 2, "box": 0}[self.form]
        faces = np.sort([(side - start[rounded:]) / steps[..., rounded:] for side in (-1, 1)], axis=0)
        enters, leaves = faces[0].max(-1, initial=-np.inf), faces[1].min(-1, initial=np.inf)
        if rounded:
            start, steps = start[:rounded], steps[..., :rounded]
            a, b = np.sum(steps**2, axis=-1), steps @ start
            half = np.sqrt(np.maximum(b**2 - a * (start @ start - 1), 0))
            enters, leaves = np.maximum(enters, (-b - half) / a), np.minimum(leaves, (half - b) / a)
        return self.mu * np.maximum(leaves - enters, 0)


def random_object(rng, kind):
    size, mu, u = rng.uniform(8, 11), rng.uniform(0.025, 0.07), rng.uniform
    middle = (*u(-1, 1, 2) * rng.choice([0.1, 1]), u(-1, 1))

    def within(count, radius, height=4):
        reach, turn = radius * np.sqrt(u(0, 1, count)), u(0, 2 * np.pi, count)
        return list(zip(reach * np.cos(turn), reach * np.sin(turn), u(-height, height, count), strict=True))

    def grains(count, density):
        return [Solid("ball", at, tuple(u(0.6, 1.8, 3)), density) for at in within(count, size - 3)]

    if kind == "fruit":
        return [Solid("ball", middle, (size, size * u(0.8, 1), u(9, 15)), mu), *grains(5, mu)]
    if kind == "pipe":
        wall = u(0.8, 3)
        return [Solid("can", middle, (r, r, ENDLESS), m) for r, m in ((size, 2 * mu), (size - wall, -2 * mu))]
    if kind == "crystal":
        return [Solid("box", middle, tuple(u(3, 6.5, 3)), mu, tuple(u(-40, 40, 3)))]
    if kind == "washer":
        half = u(0.8, 2.5)
        return [Solid("can", middle, (r, r, half), m) for r, m in ((size, mu), (u(1, 4), -mu))]
    if kind == "pebble":
        return [Solid("ball", middle, (size, u(5, 8), u(1.5, 4)), mu, (u(-8, 8), 0, u(0, 180)))]
    if kind == "gravel":
        return grains(16, 2 * mu)
    if kind == "sponge":
        return [Solid("can", middle, (size, size, ENDLESS), mu), *grains(14, -mu / 3)]
    if kind == "reeds":
        lean = [(*u(-3, 3, 2), 0) for _ in range(7)]
        places = zip(within(7, size - 1), lean, strict=True)
        return [Solid("can", at, (0.5, 0.5, ENDLESS), 5 * mu, turn) for at, turn in places]
    turn = (0, 0, u(0, 180))
    return [Solid("box", middle, (size, half, ENDLESS), m, turn) for half, m in ((u(2, 4), mu), (0.6, mu))]


ORBITS = {
    "full turn": {},
    "short scan": {"arc": 207.0, "views": 69},
    "few views": {"views": 40},
    "wide cone": {"sad": 55.0, "shape": (44, 72)},
    "half fan": {"shape": (24, 48), "axis_offset": -12.4},
    "truncated": {"shape": (24, 44)},
    "helix": {"arc": 720.0, "views": 144, "feed": 6.0, "shape": (20, 72)},
}


@dataclass(frozen=True, eq=False)
class RandomScan:
    """A scan, whose fields from `tilt` on are faults that its user does not know of."""

    seed: int
    kind: str
    shape: tuple = (24, 72)
    views: int = 90
    arc: float = 360.0
    sad: float = 130.0
    feed: float = 0.0
    photons: float = 2e4
    detector: float = 0.7  # its blur's FWHM
    noise_seed: int | None = None  # for another exposure of the same object
    axis_offset: float = 0.0  # pixels; a pixel or two are added at random
    tilt: float = 0.0
    slant: float = 0.0
    row_offset: float = 0.0
    turn_ratio: float = 1.0
    standing: tuple = (0, 0)  # frames at each end, which repeat the first and the last that move
    is_reversed: bool = False
    shifts: np.ndarray | None = None
    motion: np.ndarray | None = None
    hardening: float = 0.0  # l + hardening l^2 undoes it
    gain_error: float = 0.0
    spot: float = 0.0  # FWHM at the detector

    @classmethod
    def of(cls, seed, kind, orbit="full turn", **changes):
        return cls(seed, kind, **ORBITS[orbit] | changes)

    def but(self, **changes):
        return replace(self, **changes)

    @property
    def axis(self):
        return (self.shape[1] - 1) / 2 + self.axis_offset + np.random.default_rng(self.seed).uniform(-2, 2)

    @property
    def row(self):
        return (self.shape[0] - 1) / 2 + self.row_offset

    @property
    def stated_degrees(self):
        return np.arange(self.views) * self.arc / self.views

    @property
    def degrees(self):
        moving = self.views - sum(self.standing)
        turning = np.arange(moving) * self.arc * self.turn_ratio / moving
        return np.pad(turning, self.standing, "edge") * (-1 if self.is_reversed else 1)

    @cached_property
    def vectors(self):
        """[view, (source, centre, column step, row step), (x, y, z)], as the object sees them."""
        source, pivot, across, down = np.moveaxis(
            orbits.circle_vectors(self.degrees, self.sad, 2 * self.sad), 1, 0
        )
        slant, tilt = np.radians([self.slant, self.tilt])
        across = np.cos(slant) * across + np.sin(slant) * PITCH * pivot / self.sad
        across, down = (
            np.cos(tilt) * across - np.sin(tilt) * down,
            np.cos(tilt) * down + np.sin(tilt) * across,
        )
        centre = pivot - (self.axis - (self.shape[1] - 1) / 2) * across - self.row_offset * down
        vectors = orbits.rising(np.stack([source, centre, across, down], axis=1), self.degrees, self.feed)
        vectors = vectors if self.shifts is None else orbits.shifted(vectors, self.shifts)
        if self.motion is None:
            return vectors
        moved = vectors - self.motion[:, None, :3] * np.array([1, 1, 0, 0])[:, None]
        return moved @ Rotation.from_rotvec(self.motion[:, 3:], degrees=True).as_matrix()

    @property
    def gains(self):
        return np.exp(self.gain_error * np.random.default_rng([self.seed, 2]).standard_normal(self.shape))

    @cached_property
    def frames(self):
        """The object stands in the middle of the frames, wherever the source's plane is."""
        solids, (rows, columns) = random_object(np.random.default_rng([self.seed, 1]), self.kind), self.shape
        v, u = ((np.arange(2 * n) + 0.5) / 2 - n / 2 for n in self.shape)
        integrals = []
        for source, centre, across, down in self.vectors:
            rays = centre - source + u[:, None] * across + v[:, None, None] * down
            rays /= np.linalg.norm(rays, axis=2, keepdims=True)
            total = sum(solid.chords(source - [0, 0, self.height], rays) for solid in solids)
            integrals.append(total.reshape(rows, 2, columns, 2).mean(axis=(1, 3)))
        read = 2 * np.array(integrals) / (1 + np.sqrt(1 + 4 * self.hardening * np.array(integrals)))
        seed = self.seed if self.noise_seed is None else self.noise_seed
        counts = oracle.detect(read, (PITCH, PITCH), self.detector, self.spot, self.photons, seed=seed)[1]
        return (counts * self.gains).astype(np.float32)

    @property
    def height(self):
        return self.row_offset * PITCH / 2

    def config(self, **geometry):
        """What its user knows, with FDK of the whole object."""
        known = {"source_to_axis_mm": self.sad, "source_to_detector_mm": 2 * self.sad, "pixel_mm": PITCH}
        known |= {"angles_deg": self.stated_degrees, "feed_mm_per_turn": self.feed or None}
        return {
            "geometry": known | geometry,
            "scan": {"air_level": self.photons},
            "volume": {"shape": [16, 66, 66], "voxel_mm": PITCH / 2, "center_mm": [self.height, 0, 0]},
            "reconstruction": {"method": "fdk"},
        }

    def true_config(self):
        """The same with the true geometry and hardening."""
        config = self.config(
            angles_deg=self.degrees,
            axis_column=self.axis,
            central_row=self.row,
            tilt_deg=self.tilt,
            slant_deg=self.slant,
            shifts_px=self.shifts,
            motion=self.motion,
        )
        config["scan"]["beam_hardening"] = [1, self.hardening]
        return config


def jitter(rng, views, pixels):
    shifts = rng.uniform(-pixels, pixels, (views, 2))
    return shifts - shifts.mean(axis=0)


def restless(rng, views, *, jerks):
    """Poses of up to about a millimetre and three degrees: a slow sway, or a sudden move."""
    time, reach = np.linspace(0, 1, views)[:, None], rng.choice([-1, 1], 6) * rng.uniform(0.4, 1, 6)
    if jerks:
        course = np.tanh((time - rng.uniform(0.25, 0.75)) * rng.uniform(15, 60))
    else:
        course = np.sin(2 * np.pi * time * rng.uniform(0.3, 1.5, 6) + rng.uniform(0, 7, 6))
    poses = course * reach * [0.6, 0.6, 0.6, 2, 2, 3]
    return poses - poses.mean(axis=0)


def error_in_place(values, true):
    """The RMS difference over the truth's RMS, once the volume is laid on it by a small shift and turn.

    No scan tells where an object that moved stood on average.
    """
    smooth, middle = ndimage.gaussian_filter(true, 1), (np.array(true.shape) - 1) / 2
    slopes, places = np.array(np.gradient(smooth)), np.indices(true.shape) - middle[:, None, None, None]
    inner = np.s_[..., 3:-3, :, :]  # the end slices leave the grid
    changes = np.concatenate([slopes, np.cross(places, slopes, axis=0)])[inner].reshape(6, -1).T
    pose = np.zeros(6)
    for _ in range(6):
        turn = Rotation.from_rotvec(pose[3:]).as_matrix()
        laid = ndimage.affine_transform(values, turn, middle + pose[:3] - turn @ middle, mode="nearest")
        pose += np.linalg.lstsq(changes, (smooth - ndimage.gaussian_filter(laid, 1))[inner].ravel(), 0.01)[0]
    return float(np.linalg.norm((laid - true)[inner]) / np.linalg.norm(true[inner]))
