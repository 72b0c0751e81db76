"""cbct-mbir characterize edge, and pinhole"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cbct_mbir.cli.options import PATH, POSITIVE, config_options, output_options, print_summary
from cbct_mbir.errors import InputError

if TYPE_CHECKING:
    from cbct_mbir.calibration.edge import EdgeResponse
    from cbct_mbir.io.calibration import Calibration
    from cbct_mbir.settings import Config

gaussian_option = click.option("--gaussian", is_flag=True, help="Put only the fitted width in the YAML.")


def _detector(
    calibration: "Calibration", found: "EdgeResponse", config: "Config", gaussian: bool, title: str
) -> dict[str, Any]:
    from cbct_mbir.calibration.edge import fit_detector, scintillator_mtf
    from cbct_mbir.io.calibration import curve_setting, rounded
    from cbct_mbir.metrics.edge import frequency_at
    from cbct_mbir.physics import blur as transfer
    from cbct_mbir.plots.calibration import plot_detector

    width, misfit = fit_detector(found)
    summary: dict[str, Any] = {
        f"mtf{n}_per_mm": frequency_at(found.frequency_per_mm, found.mtf, n / 100) for n in (50, 20, 10)
    }
    summary |= {"detector_blur_fwhm_mm": width, "fit_rms_error": misfit, "edge_angle_deg": found.angle_deg}
    fitted = abs(transfer.gaussian(found.frequency_per_mm, width) * found.aperture)
    measured = {} if gaussian else {"detector_mtf": curve_setting(*scintillator_mtf(found))}
    datasets = {name: getattr(found, name) for name in ("frequency_per_mm", "mtf", "distance_mm", "profile")}
    calibration.write(
        {**datasets, "fit": fitted},
        summary,
        {"system": {"detector_blur_fwhm_mm": rounded(width), **measured}},
        config,
    )
    plot_detector(calibration.picture, found, fitted, width, title)
    return summary


def _source(
    calibration: "Calibration", edges: list["EdgeResponse"], detector: Path, config: "Config", gaussian: bool
) -> dict[str, Any]:
    from cbct_mbir.calibration.spot import spot_from_edges
    from cbct_mbir.io.calibration import profile_datasets, read_detector_mtf, rounded, spot_curve_setting
    from cbct_mbir.plots.calibration import plot_source

    scale = config.geometry.model_copy(update={"angles_deg": (0.0,)}).scanner((1, 2, 2)).magnification - 1
    if scale < 0.05:
        raise InputError(
            "With so little magnification the focal spot does not show. Move the edge towards the source."
        )
    profiles = spot_from_edges(edges, *read_detector_mtf(detector), scale)
    axes = ("axial", "transaxial")
    widths, misfits = zip(*(profiles[name].main_lobe_fit for name in axes), strict=True)
    summary = {
        "focal_spot_fwhm_mm": widths,
        "source_blur_fwhm_mm": [w * scale for w in widths],
        "fit_rms_error": max(misfits),
    }
    measured = (
        {} if gaussian else {"focal_spot_mtf": {name: spot_curve_setting(profiles[name]) for name in axes}}
    )
    system = {"focal_spot_fwhm_mm": list(map(rounded, widths)), **measured}
    calibration.write(profile_datasets(profiles), summary, {"system": system}, config)
    plot_source(calibration.picture, profiles, "Focal spot, from edges at the axis")
    return summary


@click.command()
@click.argument("paths", metavar="INPUT...", type=PATH, nargs=-1, required=True)
@click.option(
    "--detector",
    type=PATH,
    help="This command's result for the detector. The inputs are then edges at the axis.",
)
@gaussian_option
@output_options()
@config_options
def edge(
    paths: tuple[Path, ...],
    detector: Path | None,
    gaussian: bool,
    output: Path,
    force: bool,
    as_json: bool,
    config_files: tuple[Path, ...],
    overrides: tuple[str, ...],
) -> None:
    """The MTF from slanted edges.

    One edge on the detector's face gives the detector's blur. With --detector, an axial and a transaxial edge
    at the rotation axis, and optionally one at 45 degrees, give the focal spot's.
    """
    from cbct_mbir.calibration.edge import measure_edge_response
    from cbct_mbir.io.calibration import Calibration, mean_frame, pixel_pitch
    from cbct_mbir.io.scans import open_scan

    if len(paths) > 1 and not detector:
        raise InputError(
            "Several edges measure the focal spot, which needs the detector's result: add --detector."
        )
    calibration, edges = Calibration(output), []
    for path in paths:
        with open_scan(path, config_files, overrides) as source:
            calibration.check(force, [*source.files, *filter(None, [detector])])
            config, pitch, image = source.config, pixel_pitch(source.config), mean_frame(source)
        try:
            # An edge that the spot has blurred needs no fine sampling, so it may lie on a diagonal.
            edges.append(measure_edge_response(image, pitch, coarsest_sampling=0.75 if detector else 0.35))
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
    if detector:
        print_summary(_source(calibration, edges, detector, config, gaussian), as_json)
    else:
        print_summary(_detector(calibration, edges[0], config, gaussian, paths[0].name), as_json)


@click.command()
@click.argument("path", metavar="INPUT", type=PATH)
@click.option(
    "--magnification", type=POSITIVE, required=True, help="Pinhole to detector, over source to pinhole."
)
@gaussian_option
@output_options()
@config_options
def pinhole(
    path: Path,
    magnification: float,
    gaussian: bool,
    output: Path,
    force: bool,
    as_json: bool,
    config_files: tuple[Path, ...],
    overrides: tuple[str, ...],
) -> None:
    """The focal spot's size and MTF from a pinhole image."""
    from cbct_mbir.calibration.spot import measure_pinhole
    from cbct_mbir.io.calibration import Calibration, mean_frame, pixel_pitch, profile_datasets, rounded
    from cbct_mbir.io.scans import open_scan
    from cbct_mbir.physics.blur import compact_spot
    from cbct_mbir.plots.calibration import plot_pinhole
    from cbct_mbir.settings.system import SpotImage

    calibration = Calibration(output)
    with open_scan(path, config_files, overrides) as source:
        calibration.check(force, source.files)
        found = measure_pinhole(mean_frame(source), pixel_pitch(source.config), magnification)
    widths = [rounded(found.profiles[name].main_lobe_fit[0]) for name in ("axial", "transaxial")]
    summary = {"spot_size_mm": found.size_mm, "focal_spot_fwhm_mm": widths}
    image = compact_spot(SpotImage(pixel_mm=found.pixel_mm, values=found.image.tolist())).model_dump(
        mode="json"
    )
    system = {"focal_spot_fwhm_mm": widths, **({} if gaussian else {"focal_spot_image": image})}
    datasets = {"spot": found.image, "mtf_2d": found.mtf_2d, **profile_datasets(found.profiles)}
    calibration.write(datasets, {**summary, "pixel_mm": found.pixel_mm}, {"system": system}, source.config)
    plot_pinhole(calibration.picture, found, path.name)
    print_summary(summary, as_json)
