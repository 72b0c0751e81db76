"""Resolution, noise and error, measured in volumes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid
from cbct_mbir.io.volumes import open_volume
from cbct_mbir.io.volumes.volume import StoredVolume
from cbct_mbir.jobs.report import Report, require_positive, storing_summary
from cbct_mbir.metrics.compare import bone_measures, compare
from cbct_mbir.metrics.edge import frequency_at, measure_edge
from cbct_mbir.metrics.noise import measure_noise
from cbct_mbir.metrics.regions import Point, crop, finite, overlap, resample
from cbct_mbir.plots.quality import plot_comparison, plot_edge, plot_noise
from cbct_mbir.runtime.arrays import Array


@dataclass(frozen=True)
class VolumeInput:
    """A volume that is read only when it is needed, so that several need not be held at once."""

    name: str
    read: Callable[[], StoredVolume]
    files: tuple[Path, ...] = ()

    @classmethod
    def at(cls, path: Path) -> Self:
        """The input that reads the volume at `path`."""
        return cls(str(path), lambda: open_volume(path), (path,))

    @property
    def title(self) -> str:
        """A short name, for pictures."""
        return Path(self.name).name


def evaluate_edge(source: VolumeInput, center_mm: Point, radius_mm: float) -> Report:
    """Measure the width and MTF of the edge of a disc, rod or sphere."""
    require_positive(radius_mm=radius_mm)
    volume = source.read()
    found = measure_edge(volume.values, volume.grid, center_mm, radius_mm)
    summary: dict[str, Any] = {
        name: getattr(found, name) for name in ("fwhm_mm", "radius_mm", "contrast_per_mm")
    }
    summary |= {f"mtf{n}_per_mm": frequency_at(found.frequency_per_mm, found.mtf, n / 100) for n in (50, 10)}
    curves = ("distance_mm", "profile", "fitted", "frequency_per_mm", "mtf")
    return Report(
        summary=summary,
        curves={name: getattr(found, name) for name in curves},
        draw=lambda path: plot_edge(path, found, source.title),
        inputs=source.files,
    )


def evaluate_noise(source: VolumeInput, center_mm: Point, radius_mm: float, height_mm: float) -> Report:
    """Measure the variance and noise power spectrum in a uniform cylinder."""
    require_positive(radius_mm=radius_mm, height_mm=height_mm or None)
    volume = source.read()
    grid, found = volume.grid, measure_noise(volume.values, volume.grid, center_mm, radius_mm, height_mm)
    return Report(
        summary={"mean": found.mean, "variance": found.variance, "voxels": found.voxels},
        curves={"frequency_per_mm": found.frequency_per_mm, "nps": found.power, "nps_2d": found.power_2d},
        draw=lambda path: plot_noise(path, found, grid, source.title),
        inputs=source.files,
    )


def _on_one_grid(
    tested: Sequence[VolumeInput], reference: VolumeInput, center_mm: Point | None, size_mm: Point | None
) -> tuple[list[Array], Array, Grid]:
    """The volumes and the reference, on the reference's voxels within the box that all of them cover."""
    whole = reference.read()
    height, depth, width = (size / 2 for size in size_mm or (math.inf,) * 3)
    truth, box = crop(whole.values, whole.grid, center_mm or whole.grid.center_mm, (height, depth, width))
    grid, parts = box, []
    for source in tested:
        volume = source.read()
        grid = overlap(grid, volume.grid)
        parts.append((resample(volume.values, volume.grid, grid).copy(), grid))
    return [finite(resample(*part, grid)) for part in parts], resample(truth, box, grid), grid


def evaluate_comparison(
    sources: Sequence[VolumeInput], center_mm: Point | None, size_mm: Point | None, bone_threshold: float
) -> Report:
    """Measure the RMSE, SSIM and bone overlap of each volume against the last, which is the reference."""
    if len(sources) < 2:
        raise InputError("Give a volume and, last, the reference to compare it with.")
    require_positive(size_mm=min(size_mm) if size_mm else None)
    *tested, reference = sources
    volumes, truth, grid = _on_one_grid(tested, reference, center_mm, size_mm)
    rows, curves, images = [], {}, [(reference.title, truth[len(truth) // 2])]
    for index, (source, volume) in enumerate(zip(tested, volumes, strict=True)):
        result = compare(volume, truth, grid.voxel_mm, bone_threshold)
        rows.append({"volume": source.name, **asdict(result)})
        curves[f"difference/{index}"] = (volume - truth).astype("f4")
        images.append((f"{source.title}\nRMSE {result.rmse:.3g} per mm", volume[len(volume) // 2]))
    # The first volume's figures are repeated at the summary's top level, since there is usually only one.
    true_bone = bone_measures(truth, grid.voxel_mm, bone_threshold)
    summary = {**rows[0], **{f"reference_{key}": value for key, value in true_bone.items()}, "volumes": rows}
    return Report(
        summary=summary,
        curves=curves,
        draw=lambda path: plot_comparison(path, images, grid),
        inputs=[path for source in sources for path in source.files],
        store=storing_summary({**summary, "voxel_mm": grid.voxel_mm, "origin_mm": grid.origin_mm}),
    )
