"""cbct-mbir characterize"""

from pathlib import Path
from typing import Any

import click

from cbct_mbir.cli.characterize_blur import edge, pinhole
from cbct_mbir.cli.options import PATH, config_options, output_options, print_summary
from cbct_mbir.errors import InputError


@click.group(commands=[edge, pinhole])
def command() -> None:
    """Measure a scanner's blur, noise and alignment.

    Each command writes curves to HDF5, with a plot and a YAML for `reconstruct -c` beside them.
    """


@command.command()
@click.argument("path", metavar="INPUT", type=PATH)
@click.option("--dark", type=PATH, help="Two or more frames with the tube off, for the readout noise.")
@output_options()
@config_options
def noise(
    path: Path,
    dark: Path | None,
    output: Path,
    force: bool,
    as_json: bool,
    config_files: tuple[Path, ...],
    overrides: tuple[str, ...],
) -> None:
    """Gain and detector blur from air frames, or from the air in a scan."""
    import numpy as np

    from cbct_mbir.calibration.noise import noise_from_scan, readout_noise_counts
    from cbct_mbir.io.calibration import Calibration, pixel_pitch, rounded
    from cbct_mbir.io.scans import open_scan
    from cbct_mbir.plots.calibration import plot_air_noise
    from cbct_mbir.prepare.air import Air
    from cbct_mbir.prepare.estimates import noise_sample
    from cbct_mbir.prepare.frames import FrameReader

    calibration, samples = Calibration(output), []
    for name, tube in ((dark, "off"), (path, "on")):
        if name:
            with open_scan(name, config_files, overrides) as source:
                calibration.check(force, source.files)
                if (count := source.raw.shape[0]) < 2:
                    raise InputError(
                        f"{name} has one frame, and noise shows between frames. Acquire 16 or more "
                        f"with the tube {tube}."
                    )
                samples.append(
                    noise_sample(FrameReader(source.raw, source.config.scan), np.arange(count), thorough=True)
                )
    config, frames = source.config, samples[-1]
    pitch = pixel_pitch(config)
    readout = readout_noise_counts(samples[0]) if dark else 0.0
    found = noise_from_scan(
        frames,
        Air.find(frames[:: len(frames) // 8 + 1]).level,
        readout_counts=readout,
        aspect=pitch[0] / pitch[1],
    )
    if found is None:
        raise InputError(
            f"{path} has too little noisy air. Acquire 16 or more frames with nothing in the beam."
        )
    unit = (config.scan.air_level or 1.0) if config.scan.values == "line_integrals" else 1.0
    system = {
        "photons_per_count": rounded(found.photons_per_count / unit),
        "detector_blur_fwhm_mm": rounded(found.blur_fwhm_pixels[1] * pitch[1]),
    }
    if dark:
        system["readout_noise_photons"] = rounded(readout * found.photons_per_count)
    summary = {**system, "air_level": found.mean * unit, "samples": found.samples}
    axial, transaxial = (
        np.fft.fftshift(np.fft.fftfreq(n, p)) for n, p in zip(found.power.shape, pitch, strict=True)
    )
    spectra = {
        name: np.fft.fftshift(power) * pitch[0] * pitch[1]
        for name, power in (("nps", found.power), ("fit", found.model))
    }
    datasets = {**spectra, "axial_frequency_per_mm": axial, "transaxial_frequency_per_mm": transaxial}
    calibration.write(datasets, summary, {"system": system}, config)
    plot_air_noise(calibration.picture, found, pitch, path.name)
    print_summary(summary, as_json)


@command.command()
@click.argument("path", metavar="SCAN", type=PATH)
@output_options()
@config_options
def geometry(
    path: Path,
    output: Path,
    force: bool,
    as_json: bool,
    config_files: tuple[Path, ...],
    overrides: tuple[str, ...],
) -> None:
    """The rotation axis, the detector's tilt and the direction of rotation."""
    import numpy as np

    from cbct_mbir.io.calibration import Calibration
    from cbct_mbir.io.scans import open_scan
    from cbct_mbir.plots.calibration import plot_alignment
    from cbct_mbir.prepare import prepare_scan
    from cbct_mbir.prepare.selection import Selection

    calibration = Calibration(output)
    estimated = [f"geometry.{key}=auto" for key in ("axis_column", "tilt_deg", "direction")]
    with open_scan(path, config_files, (*overrides, *estimated)) as source:
        calibration.check(force, source.files)
        scan = prepare_scan(source.raw, source.config, needs_gain=False)
    found = scan.alignment
    assert found
    settled: dict[str, Any] = scan.config.geometry.model_dump(
        include={"axis_column", "tilt_deg", "direction"}
    )
    summary = {**settled, "direction_is_certain": bool(found.direction)}
    if not found.direction:
        del settled["direction"]
    columns = np.array(
        list(map(Selection.of(source.raw.shape, scan.config.scan).stored_column, found.columns))
    )
    calibration.write(
        {"axis_column": columns, "mismatch": found.mismatch}, summary, {"geometry": settled}, scan.config
    )
    plot_alignment(calibration.picture, found, columns, summary["axis_column"], path.name)
    print_summary(summary, as_json)
