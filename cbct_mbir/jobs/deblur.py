"""From a scan as it is stored to corrected, deblurred line integrals."""

from collections.abc import Iterator

from cbct_mbir.io.scans import ScanInput
from cbct_mbir.jobs.frames import FrameStream
from cbct_mbir.prepare import prepare_scan
from cbct_mbir.recon.deblur import deblurred, integral_reader, note_blur
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.chunks import own_chunks
from cbct_mbir.runtime.progress import Progress
from cbct_mbir.scan import Scan
from cbct_mbir.settings import Config, GeometrySettings, ScanSettings


def _deblurred_chunks(scan: Scan) -> Iterator[Floats]:
    note_blur(scan)
    integrals = integral_reader(deblurred(scan))
    with Progress("Deblurred views", scan.scanner.views) as progress:
        for views in own_chunks(scan.scanner.frames_shape):
            yield integrals(views)
            progress.advance(views.stop - views.start)


def _deblurred_config(scan: Scan) -> Config:
    """Describes the frames as written: already cropped, binned, corrected and untilted."""
    scanner = scan.scanner
    geometry = GeometrySettings(
        source_to_axis_mm=scanner.source_to_axis_mm,
        source_to_detector_mm=scanner.source_to_detector_mm,
        pixel_mm=scanner.pixel_mm,
        axis_column=scanner.axis_column,
        central_row=scanner.central_row,
    )
    air_level = scan.air_photons / (scan.system.photons_per_count or 1.0)
    values = ScanSettings(values="line_integrals", air_level=air_level, deblurred=True)
    system = scan.system.model_copy(update={"photons_per_count": scan.air_photons / air_level})
    return scan.config.model_copy(update={"geometry": geometry, "scan": values, "system": system})


def deblur_scan(source: ScanInput) -> FrameStream:
    """Equation 4 for every view, after all the corrections."""
    scan = prepare_scan(source.raw, source.config)
    shape = scan.scanner.frames_shape
    return FrameStream(
        shape=shape,
        chunks=_deblurred_chunks(scan),
        angles_deg=scan.scanner.angles_deg,
        config=_deblurred_config(scan),
        summary={"shape": list(shape), "threshold": scan.config.deblur.threshold, **scan.report},
        applied=source.config,
    )
