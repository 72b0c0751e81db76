"""The `deblur` job, which turns a stored scan into corrected, deblurred line integrals."""

from collections.abc import Iterator
from dataclasses import replace

from cbct_mbir.errors import InputError
from cbct_mbir.estimate import calibrate
from cbct_mbir.io.scans.opening import ScanInput
from cbct_mbir.jobs.frames import FrameStream
from cbct_mbir.jobs.requests import request_for
from cbct_mbir.recon.deblur import deblurred, integral_reader, note_blur, restored
from cbct_mbir.recon.support.field_of_view import requested_grid
from cbct_mbir.recon.tuning.method import choose_threshold
from cbct_mbir.recon.tuning.wiener import design_for_fdk, design_for_frames
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.chunks import own_chunks
from cbct_mbir.runtime.progress import Progress
from cbct_mbir.scan import Scan
from cbct_mbir.settings import Config, GeometrySettings, ScanSettings
from cbct_mbir.settings.acquisition import KEPT_KEYS

FEWEST_SCAN_VIEWS = 8  # fewer frames are radiographs, whatever their angles
STAND_IN_DISTANCE_MM = 1000.0  # source to object and to detector alike, for a magnification of 1


def _are_radiographs(source: ScanInput) -> bool:
    """Whether to deblur the frames as radiographs, and not as projections for a reconstruction."""
    missing = source.config.geometry.missing_keys(has_angles=source.raw.angles_deg is not None)
    return source.config.deblur.method == "wiener" and (
        bool(missing) or source.raw.shape[0] < FEWEST_SCAN_VIEWS
    )


def _as_radiographs(source: ScanInput) -> Config:
    """The config with stand-ins for the geometry that radiographs can do without."""
    config, geometry = source.config, source.config.geometry
    geometry.pitch_mm()  # refuses a missing pitch
    geometry = geometry.standing_still(source.raw.shape[1:])
    config = config.model_copy(update={"geometry": geometry})
    if "auto" in (config.system.focal_spot_fwhm_mm, config.system.source_blur_fwhm_mm):
        raise InputError(
            "The focal spot cannot be found without a whole scan and its geometry. Give a number."
        )
    if not (geometry.source_to_axis_mm and geometry.source_to_detector_mm):
        if config.system.focal_spot_fwhm_mm or config.system.focal_spot_mtf or config.system.focal_spot_image:
            raise InputError(
                "A focal spot's blur depends on the magnification. Give geometry.source_to_axis_mm, to the "
                "object, and source_to_detector_mm; or give the blur at the detector as "
                "system.source_blur_fwhm_mm."
            )
        distances = dict.fromkeys(("source_to_axis_mm", "source_to_detector_mm"), STAND_IN_DISTANCE_MM)
        config = config.updated("geometry", **distances)
    return config.updated("geometry", angles_deg=(0.0,) * source.raw.shape[0])


def _sharpened(scan: Scan, *, are_radiographs: bool) -> Scan:
    """The scan deblurred by the method that `deblur.method` names."""
    note_blur(scan)
    if scan.deblurred or scan.config.deblur.method == "threshold":
        return deblurred(choose_threshold(scan))
    if are_radiographs:
        return restored(scan, design_for_frames(scan))
    voxel_mm = requested_grid(scan.scanner, scan.config.volume).voxel_mm
    return restored(scan, design_for_fdk(scan, voxel_mm).restoration)


def _integral_chunks(scan: Scan) -> Iterator[Floats]:
    integrals = integral_reader(scan)
    with Progress("Deblurred views", scan.scanner.views) as progress:
        for views in own_chunks(scan.scanner.frames_shape):
            yield integrals(views)
            progress.advance(views.stop - views.start)


def _deblurred_config(scan: Scan, given: GeometrySettings) -> Config:
    """The config of the frames as they are written: already cropped, binned, corrected and untilted."""
    scanner = scan.scanner
    geometry = GeometrySettings(
        source_to_axis_mm=given.source_to_axis_mm,
        source_to_detector_mm=given.source_to_detector_mm,
        parallel=given.parallel,
        pixel_mm=scanner.pixel_mm,
        axis_column=scanner.axis_column,
        central_row=scanner.central_row,
    )
    if scanner.poses:
        vectors = tuple(map(tuple, scanner.vectors.table().tolist()))
        geometry = GeometrySettings(pixel_mm=scanner.pixel_mm, vectors=vectors)
    gain = None if scan.gain_is_assumed else scan.system.photons_per_count
    values = ScanSettings(
        values="line_integrals",
        air_level=scan.air_photons / (gain or 1.0),
        deblurred=True,
        **{key: getattr(scan.config.scan, key) for key in KEPT_KEYS},
    )
    system = scan.system.model_copy(update={"photons_per_count": gain})
    config = scan.config.model_copy(update={"geometry": geometry, "scan": values, "system": system})
    return config.updated("scan", blur_checksum=config.blur_checksum())


def deblur_scan(source: ScanInput) -> FrameStream:
    """Correct every view, and deblur it by the paper's equation 4 or by a Wiener filter."""
    request = request_for(source)
    stated = request.known.stated if source.calibration else source.config  # has the stored distances
    if are_radiographs := _are_radiographs(replace(source, config=stated)):
        request = request_for(replace(source, config=_as_radiographs(replace(source, config=stated))))
    scan = _sharpened(calibrate(request)[1], are_radiographs=are_radiographs)
    applied = source.config
    if source.calibration:  # its tilt and direction count as applied to the frames
        turns = scan.config.geometry.model_dump(include={"tilt_deg", "direction"})
        applied = applied.updated("geometry", **turns)
    shape, settings = scan.scanner.frames_shape, scan.config.deblur
    return FrameStream(
        shape=shape,
        chunks=_integral_chunks(scan),
        angles_deg=None if are_radiographs else scan.scanner.angles_deg,
        config=_deblurred_config(scan, stated.geometry),
        summary={
            "shape": list(shape),
            "method": settings.method,
            "threshold": settings.cutoff if settings.method == "threshold" else None,
            **scan.blur.widths_mm(),
            **scan.report,
        },
        applied=applied,
    )
