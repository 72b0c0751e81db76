"""The scale to Hounsfield units or density, from a scan or a volume of a phantom."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import ndimage

from cbct_mbir.choices import PHANTOM_UNITS
from cbct_mbir.config.dump import dump_config
from cbct_mbir.config.layers import Layer
from cbct_mbir.config.validation import validate
from cbct_mbir.errors import InputError
from cbct_mbir.estimate.measure.verdict import CERTAIN
from cbct_mbir.estimate.shading.uniform_regions import UniformRegions
from cbct_mbir.geometry import Grid
from cbct_mbir.io.formats.hdf5 import open_hdf5
from cbct_mbir.io.reading import reading
from cbct_mbir.io.scans.opening import ScanInput
from cbct_mbir.io.volumes import is_own_volume
from cbct_mbir.io.volumes.volume import StoredVolume
from cbct_mbir.jobs.evaluate import VolumeInput
from cbct_mbir.jobs.plan import Planner
from cbct_mbir.jobs.reconstruct import MemoryOutput, reconstruct_scan, volume_request
from cbct_mbir.jobs.report import Report
from cbct_mbir.metrics.regions import crop, distances_in_plane
from cbct_mbir.plots.calibration import plot_phantom
from cbct_mbir.runtime.arrays import Array, as_floats
from cbct_mbir.runtime.warnings import collected_warnings, warn
from cbct_mbir.selection import block_means
from cbct_mbir.settings.acquisition import KEPT_KEYS
from cbct_mbir.test_objects.phantom import Insert, density_scale, hounsfield_scale

MOST_VOXELS, WATER_SLICES = 320, 9  # across a slice, and in the slab in which water is sought
WATER_VALUES = {"hu": 0.0, "density": 1000.0}
# The share of water's attenuation, or of the inserts' range, by which a phantom may depart from its scale.
USUAL_ERROR = 0.03
REMEDY = "Hardening or scatter may be the cause: see scan.spectrum, scan.materials and scan.scatter."


def is_volume(path: Path, layers: Sequence[Layer]) -> bool:
    """Whether a phantom's file is a volume. In a format that holds either, a scan comes with its geometry."""
    if path.is_file() and h5py.is_hdf5(path):
        with open_hdf5(path) as file, reading(path):
            return "volume" in file
    is_either = path.suffix.lower() in (".nrrd", ".nhdr", ".mha", ".mhd", ".tif", ".tiff")
    has_geometry = any(layer.values.get("geometry") for layer in layers)
    return (
        (is_either and not has_geometry)
        or path.name.lower().endswith((".nii", ".nii.gz"))
        or is_own_volume(path)
    )


def reconstructed(source: ScanInput, inserts: Sequence[Insert], *, auto: bool) -> VolumeInput:
    """The volume of a phantom's scan. Unless the config says otherwise, it is FDK of only the slices needed.

    Hardening is sought if nothing is said of it, since a scale holds for other objects only without it.
    """

    def read() -> StoredVolume:
        config = source.config
        if config.reconstruction.method == "auto":
            config = config.updated("reconstruction", method="fdk")
        if not (config.scan.beam_hardening or config.scan.spectrum or config.scan.deblurred):
            config = config.updated("scan", beam_hardening="auto")
        if not config.volume.shape:
            work = Planner.of(source.raw, volume_request(source, auto=auto).config).work
            factor = math.ceil(work.requested.shape[2] / MOST_VOXELS)
            grid = work.requested.binned((1, factor, factor))
            ends = [each.center_mm[0] + side * each.radius_mm for each in inserts for side in (-1, 1)]
            low, high = (min(ends), max(ends)) if ends else (grid.center_mm[0],) * 2
            slices = max(math.ceil((high - low) / grid.voxel_mm[0]), min(WATER_SLICES, grid.shape[0]))
            shape = (1 if work.scanner.is_fan_beam else slices, *grid.shape[1:])
            centre = ((low + high) / 2, *work.requested.center_mm[1:])
            config = config.updated("volume", shape=shape, voxel_mm=grid.voxel_mm, center_mm=centre)
        output, job = MemoryOutput(), replace(source, config=config)
        outcome = reconstruct_scan(job, output, [], command="characterize phantom", auto=auto)
        assert outcome
        return StoredVolume(values=output.sink.volume, grid=outcome.grid, config=dump_config(outcome.config))

    return VolumeInput(source.raw.name, read, source.files)


def _in_insert(volume: StoredVolume, insert: Insert) -> Array:
    """The voxels of an insert's ball. In a volume of one slice, they are those of a disc."""
    try:
        values, part = crop(volume.values, volume.grid, insert.center_mm, (insert.radius_mm,) * 3)
    except InputError as error:
        raise InputError(str(error).replace("--center-mm", "--insert")) from None
    heights = (part.centres_mm(0) - insert.center_mm[0]) * (part.shape[0] > 1)
    distances = np.hypot(heights[:, None, None], distances_in_plane(part, insert.center_mm))
    reach = max(insert.radius_mm, distances.min())
    ball, core = values[distances <= reach], values[distances <= reach / 2]
    if core.size > 1:
        allowed = USUAL_ERROR * np.abs(ball).mean() + CERTAIN * core.std() / math.sqrt(core.size)
        if abs(ball.mean() - core.mean()) > allowed:
            warn(
                "The insert of %g reads %.3g /mm, but %.3g in its middle. Is its radius too large?",
                *(insert.value, ball.mean(), core.mean()),
            )
    return ball


def _middle_slab(volume: StoredVolume, height_mm: float) -> tuple[Array, Grid]:
    """The mean of a few slices about a height, binned if it is large, and its grid."""
    half = (WATER_SLICES * volume.grid.voxel_mm[0] / 2, math.inf, math.inf)
    values, grid = crop(volume.values, volume.grid, (height_mm, *volume.grid.center_mm[1:]), half)
    factor = math.ceil(min(grid.shape[1:]) / MOST_VOXELS)
    return block_means(as_floats(values.mean(axis=0)), factor, factor), grid.binned(
        (grid.shape[0], factor, factor)
    )


def _water(image: Array, grid: Grid) -> tuple[Array, float]:
    """A mask of the largest uniform part of a slice, and its relative rise from the middle to the rim."""
    regions = UniformRegions.find(image[..., None], np.ones(image.shape, bool))
    if regions.is_air.all():
        raise InputError(
            "The middle slices show no uniform water. Say where it is, with --insert Z Y X RADIUS 0."
        )
    labels = regions.labels[..., 0]
    mask = labels == np.bincount(labels[labels > 0][~regions.is_air]).argmax()
    middle = np.array(ndimage.center_of_mass(mask))
    squares = np.sum(((np.argwhere(mask) - middle) * grid.voxel_mm[1:]) ** 2, axis=1)
    return mask, float(np.polyfit(squares / squares.max(), image[mask], 1)[0] / image[mask].mean())


def _corrections_of(volume: StoredVolume) -> dict[str, Any]:
    """The `scan` section that corrects another scan as this volume's was, or nothing if that is unknown."""
    stored = Layer.from_text(name := "the volume's config", volume.config).values
    if "reconstruction" not in stored:
        return {}
    keys = {key: value for key, value in stored.get("scan", {}).items() if key in KEPT_KEYS}
    scan = validate([Layer(name, {"scan": keys})]).scan
    hardening = scan.hardening_settings() or {"beam_hardening": [1.0]}
    return {"scan": hardening | ({"scatter": "auto"} if scan.scatter else {})}  # each object has its own


def characterize_phantom(source: VolumeInput, inserts: Sequence[Insert], units: str) -> Report:
    """Fit the scale to the inserts, or if there are none to the water that the middle slices show."""
    if units not in PHANTOM_UNITS:
        raise InputError(f"The units must be {' or '.join(PHANTOM_UNITS)}, not {units!r}.")
    if not all(
        np.isfinite([*each.center_mm, each.value]).all() and 0 < each.radius_mm < math.inf for each in inserts
    ):
        raise InputError("An insert takes Z, Y, X, a radius above zero and a value, all of them finite.")
    with collected_warnings() as warnings:
        volume = source.read()
        samples = [_in_insert(volume, each) for each in inserts]
        image, grid = _middle_slab(volume, (inserts[0] if inserts else volume.grid).center_mm[0])
        mask, cupping = (None, None) if inserts else _water(image, grid)
        samples = samples or [image[mask]]
        per_mm = np.array([each.mean(dtype=float) for each in samples])
        values = np.array([each.value for each in inserts] or [WATER_VALUES[units]], float)
        scale = (hounsfield_scale if units == "hu" else density_scale)(per_mm, values)
        worst = float(np.abs(scale(per_mm) - values).max())
        if worst > USUAL_ERROR * max(np.ptp(values), 1000 * (units == "hu"), np.abs(values).max()):
            warn(
                "The inserts lie up to %.3g from the scale. Check their places and values. %s", worst, REMEDY
            )
        if cupping and abs(cupping) > USUAL_ERROR:
            warn(
                "The water is %+.1f%% at its rim, so the scale suits only its own size. %s",
                100 * cupping,
                REMEDY,
            )

    slope, intercept = (float(f"{each:.6g}") for each in (scale.slope, scale.intercept))
    output: dict[str, Any] = {"density_scale": {"slope": slope, "intercept": intercept}}
    if units == "hu":
        output = {"water_per_mm": float(f"{1000 / scale.slope:.5g}")}
    rows = [
        {"value": known, "per_mm": measured, "scaled": float(scale(measured)), "voxels": sample.size}
        for known, measured, sample in zip(values.tolist(), per_mm.tolist(), samples, strict=True)
    ]
    return Report(
        summary={
            "units": units,
            **output,
            "largest_error": worst,
            "cupping": cupping,
            "inserts": rows,
            "warnings": warnings,
        },
        curves={"attenuation_per_mm": per_mm, "known_values": values},
        config={**_corrections_of(volume), "output": {**output, "units": units}},
        draw=lambda path: plot_phantom(
            path, image, grid, mask, inserts, per_mm, values, scale, units, source.title
        ),
        inputs=source.files,
    )
