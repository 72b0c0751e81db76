"""A reconstruction from a scan to its files: the volume, and the picture beside it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cbct_mbir.geometry import Grid
from cbct_mbir.io.scans.opening import ScanInput
from cbct_mbir.io.volumes import open_volume
from cbct_mbir.io.volumes.encoding import Encoding
from cbct_mbir.jobs.file_output import FileOutput
from cbct_mbir.jobs.file_sink import Destination, own_picture_path, picture_path
from cbct_mbir.jobs.finished import finished_summary
from cbct_mbir.jobs.reconstruct import reconstruct_scan
from cbct_mbir.recon.misfit import Misfit
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.settings.reconstruction import method_name


def _draw(
    picture: Path,
    source: ScanInput,
    summary: Mapping[str, Any],
    sections: list[Floats],
    grid: Grid,
    misfit: Misfit | None = None,
    before: Sequence[Floats] = (),
) -> None:
    from cbct_mbir.plots.slices import plot_slices  # imported late, on rank 0: Matplotlib is large

    title, scale = (
        f"{source.title}, {method_name(summary)}",
        Encoding.of_floats(source.config.output_settings),
    )
    plot_slices(
        picture, sections, grid, title, scale.window_per_mm, summary["warnings"], misfit, before, scale
    )


def reconstruct_to_file(
    source: ScanInput,
    destination: Destination,
    warnings: Sequence[str],
    ranks: Communicator,
    *,
    command: str,
    auto: bool,
    backend: str,
    device: int | None,
    checkpoint_every: float,
) -> tuple[dict[str, Any], Path] | None:
    """Write the volume and its picture, unless this is a resumed job that has done so already.

    Rank 0 must hold the claim on the output. It alone gets the summary and the picture's path.
    """
    output, picture = destination.path, picture_path(destination.path, source.files)
    may_be_finished = destination.resume and not destination.force
    if may_be_finished and (summary := finished_summary(source, destination, ranks, auto=auto)):
        if ranks.rank:
            return None
        if not picture.exists():
            volume = open_volume(output)
            _draw(picture, source, summary, volume.middle_sections(), volume.grid)
        return summary, picture

    file = FileOutput(destination, ranks, checkpoint_every=checkpoint_every, auto=auto)
    result = reconstruct_scan(
        source, file, warnings, command=command, auto=auto, backend=backend, device=device, ranks=ranks
    )
    if not result:
        return None
    if picture.exists() and not destination.force:  # a job for v.tif has taken v.png in the meantime
        picture = own_picture_path(output)
    _draw(picture, source, result.summary, file.sections, result.grid, result.misfit, result.before)
    return result.summary, picture
