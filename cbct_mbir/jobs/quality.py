"""The resolution that a volume's data support, and a map of its noise, both from its scan."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np
from scipy import ndimage

from cbct_mbir.config.layers import Layer
from cbct_mbir.errors import InputError
from cbct_mbir.estimate import calibrate
from cbct_mbir.geometry import Grid
from cbct_mbir.io.scans.opening import ScanInput
from cbct_mbir.io.volumes.hdf5 import link_as_volume
from cbct_mbir.io.volumes.volume import StoredVolume
from cbct_mbir.jobs.evaluate import VolumeInput
from cbct_mbir.jobs.plan import Planner
from cbct_mbir.jobs.report import Report
from cbct_mbir.jobs.requests import request_for
from cbct_mbir.metrics.shells import ShellCorrelation, shell_correlation
from cbct_mbir.physics.mixture import at_reference
from cbct_mbir.plots.quality import plot_quality
from cbct_mbir.projector import Backend
from cbct_mbir.recon import Task
from cbct_mbir.recon.learned.places import training_places
from cbct_mbir.recon.learned.samples import take_samples
from cbct_mbir.recon.memory import LIBRARIES
from cbct_mbir.recon.noise_draws import DRAWN_SHARE, with_drawn_noise
from cbct_mbir.recon.solve.checkpointer import Checkpointer
from cbct_mbir.recon.tuning.sample import FrameSample
from cbct_mbir.runtime.arrays import Array, Floats, as_floats
from cbct_mbir.runtime.warnings import warn
from cbct_mbir.scan import Scan

CELL = 4  # voxels along each side of a cell of the noise map
CELL_SMOOTHING = 1.0  # cells, as a standard deviation: one cell has too few independent voxels
SEED = 1000  # any that training does not use
# A volume is not of this scan if it differs from its repeat by more than this share of its RMS, beyond noise.
MOST_DIFFERENCE = 0.1


def _resolution(task: Task) -> ShellCorrelation:
    """The correlation of the even and the odd views' ramp FDK, in blocks from all over the volume."""
    scan, (dz, dy, dx) = task.scan, task.visible.voxel_mm
    samples = take_samples(
        scan, None, task.method.extent.truncation, None, training_places(scan, task.visible)
    )
    halves = ((each.volume + each.halves, each.volume - each.halves) for each in samples)
    return shell_correlation(halves, (dz, dy, dx) if scan.scanner.is_fan_beam else (dy, dx, dz))


def _cells(visible: Grid) -> tuple[Grid, list[int]]:
    """The noise map's grid, which begins at the same corner, and the voxels along each side of a cell."""
    sides = [min(CELL, length) for length in visible.shape]
    nz, ny, nx = (math.ceil(length / side) for length, side in zip(visible.shape, sides, strict=True))
    dz, dy, dx = np.multiply(visible.voxel_mm, sides).tolist()
    z, y, x = (visible.bounds_mm(axis)[0] + size / 2 for axis, size in enumerate((nz * dz, ny * dy, nx * dx)))
    return Grid(shape=(nz, ny, nx), voxel_mm=(dz, dy, dx), center_mm=(z, y, x)), sides


def _noise_map(more: Task, less: Task, slabs: list[slice]) -> tuple[Floats, Grid, Floats]:
    """Each cell's standard deviation, from the volumes with some noise added and taken away, and its grid.

    Also gives the middle slice of their mean, which is about that of the volume itself.
    """
    visible, middle = more.visible, np.zeros(0, np.float32)
    cells, sides = _cells(visible)
    inside = visible.radii_mm() <= more.scan.scanner.field_radius_mm
    squares, counts = np.zeros((2, *cells.shape), np.float32)

    def pooled(plane: Array) -> Array:
        for axis, side in enumerate(sides[1:]):
            plane = np.add.reduceat(plane, np.arange(0, plane.shape[axis], side), axis)
        return plane

    seen = pooled(as_floats(inside))
    for slices in slabs:
        upper, lower = (task.method.slab(slices, Checkpointer()).volume for task in (more, less))
        for volume in (upper, lower):
            at_reference(volume.transpose(2, 0, 1), more.scan.config.scan)
        for offset, index in enumerate(range(slices.start, slices.stop)):
            noise = (upper[..., offset] - lower[..., offset]) * inside / np.float32(2 * DRAWN_SHARE)
            squares[index // sides[0]] += pooled(noise**2)
            counts[index // sides[0]] += seen
            if index == visible.shape[0] // 2:
                middle = (upper[..., offset] + lower[..., offset]) / 2 * inside
        del upper, lower, volume  # free their memory before the next are made
    variance, weight = (
        ndimage.gaussian_filter(each, CELL_SMOOTHING, mode="constant") for each in (squares, counts)
    )
    return as_floats(np.sqrt(variance / np.maximum(weight, 1e-9)) * (counts > 0)), cells, middle


def _repeating(scan: Scan, volume: StoredVolume) -> Scan:
    """The scan, set to take as many iterations as the volume took, so that two solves stop alike."""
    if scan.deblurred and scan.config.deblur.method == "wiener":
        raise InputError(
            "The noise of Wiener-filtered frames is not known. Make the volume by wiener-fdk from the scan "
            "before `deblur`, and give that scan."
        )
    iterations = volume.summary.get("iterations")
    return (
        scan.with_settings("reconstruction", tolerance=0.0, max_iterations=iterations) if iterations else scan
    )


def evaluate_quality(
    source: VolumeInput, open_with: Callable[[Layer], AbstractContextManager[ScanInput]], backend: Backend
) -> Report:
    """Assess a volume from its scan, which `open_with` opens under the volume's own config."""
    volume = source.read()
    if "method" not in volume.summary:
        raise InputError(f"{source.name} has no record of its reconstruction, which this has to repeat.")
    with open_with(Layer.from_text(f"the config in {source.name}", volume.config)) as opened:
        request = request_for(opened, needs_gain=True, for_volume=True)
        planner = Planner.of(opened.raw, request.config)
        room = (planner.comfortable + LIBRARIES) / 2  # two slabs are held at once
        scan = _repeating(calibrate(request)[1], volume)
        noise = FrameSample.take(scan).noise
        task = Task.of(scan, backend)
        if volume.grid.shape != task.requested.shape:
            raise InputError(f"{source.name} no longer has the shape that its record gives. Was it cropped?")
        more, less = (
            Task.of(with_drawn_noise(task.scan, noise, share, SEED), backend)
            for share in (DRAWN_SHARE, -DRAWN_SHARE)
        )
        slabs = replace(planner.knowing(task).on(backend), comfortable=room).checked_slabs()
        shells, (deviations, cells, middle) = _resolution(task), _noise_map(more, less, slabs)

    along_y, along_x, along_z = task.requested.place_of(task.visible)
    index = along_z.start + task.visible.shape[0] // 2
    stored = np.asarray(volume.values[index : index + 1, along_y, along_x])[0]
    typical = float(np.median(deviations[deviations > 0])) if deviations.any() else 0.0
    if np.std(middle - stored) > MOST_DIFFERENCE * np.sqrt(np.mean(stored**2)) + typical / 2:
        warn("%s does not give the volume %s. Is it the scan that was used?", opened.raw.name, source.name)
    limit = shells.limit_per_mm
    summary = {
        "fsc_frequency_per_mm": limit,
        "fsc_resolution_mm": 1 / limit if limit else None,
        "limited_by": "voxels" if limit == shells.nyquist_per_mm else "noise",
        "noise_per_mm": typical,
        "largest_noise_per_mm": float(deviations.max()),
    }
    return Report(
        summary=summary,
        curves={
            "frequency_per_mm": shells.frequency_per_mm,
            "fsc": shells.correlation,
            "noise_map": deviations,
        },
        draw=lambda path: plot_quality(path, shells, stored, task.visible, deviations, cells, source.title),
        inputs=[*source.files, *opened.files],
        store=lambda file: link_as_volume(file, "noise_map", cells),
    )
