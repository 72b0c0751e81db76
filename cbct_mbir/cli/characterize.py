"""cbct-mbir characterize"""

from dataclasses import replace
from pathlib import Path

import click

from cbct_mbir.choices import PHANTOM_UNITS
from cbct_mbir.cli.options import PATH, POSITIVE, auto_option, config_options, output_options
from cbct_mbir.cli.reports import finish, opened_for
from cbct_mbir.errors import InputError

gaussian_option = click.option("--gaussian", is_flag=True, help="Put only the fitted width in the YAML.")


@click.group()
def command() -> None:
    """Measure a scanner's blur, noise, alignment and scale.

    Each command writes curves to HDF5, with a plot and a YAML for `reconstruct -c` beside them.
    """


@command.command()
@click.argument("path", metavar="SCAN", type=PATH)
@output_options()
@config_options
def scan(
    path: Path,
    output: Path,
    force: bool,
    as_json: bool,
    config_files: tuple[Path, ...],
    overrides: tuple[str, ...],
) -> None:
    """Start here: all that an ordinary scan shows of its scanner.

    The axis, tilt, direction, shifts, air level, gain, both blurs, hardening, scatter and rings, as far as
    they are not given. These are the estimates of `reconstruct --auto`. The output holds the whole
    calibration, for `reconstruct --calibration`.
    """
    from cbct_mbir.jobs.characterize_scan import characterize_scan
    from cbct_mbir.jobs.report import PICTURE_AND_CONFIG

    with opened_for(output, PICTURE_AND_CONFIG, force, [path], config_files, overrides) as sources:
        report = characterize_scan(sources[0])
    finish(report, output, force, as_json)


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
    from cbct_mbir.jobs.characterize_scan import characterize_noise
    from cbct_mbir.jobs.report import PICTURE_AND_CONFIG

    with opened_for(
        output,
        PICTURE_AND_CONFIG,
        force,
        [path, dark] if dark else [path],
        config_files,
        overrides,
        needs_views=False,
    ) as sources:
        report = characterize_noise(sources[0], sources[1] if dark else None)
    finish(report, output, force, as_json)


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
    from cbct_mbir.jobs.characterize_scan import characterize_geometry
    from cbct_mbir.jobs.report import PICTURE_AND_CONFIG

    with opened_for(output, PICTURE_AND_CONFIG, force, [path], config_files, overrides) as sources:
        report = characterize_geometry(sources[0])
    finish(report, output, force, as_json)


@command.command()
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
    from cbct_mbir.jobs.characterize_blur import characterize_edges
    from cbct_mbir.jobs.report import PICTURE_AND_CONFIG

    with opened_for(
        output, PICTURE_AND_CONFIG, force, paths, config_files, overrides, needs_views=False
    ) as sources:
        report = characterize_edges(sources, detector, gaussian_only=gaussian)
    finish(report, output, force, as_json)


@command.command()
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
    from cbct_mbir.jobs.characterize_blur import characterize_pinhole
    from cbct_mbir.jobs.report import PICTURE_AND_CONFIG

    with opened_for(
        output, PICTURE_AND_CONFIG, force, [path], config_files, overrides, needs_views=False
    ) as sources:
        report = characterize_pinhole(sources[0], magnification, gaussian_only=gaussian)
    finish(report, output, force, as_json)


@command.command()
@click.argument("path", metavar="INPUT", type=PATH)
@click.option(
    "--insert",
    "inserts",
    type=float,
    nargs=5,
    multiple=True,
    metavar="Z Y X RADIUS VALUE",
    help="A ball within one insert, in mm, and its known value.  [default: the water is found]",
)
@click.option(
    "--units",
    type=click.Choice(PHANTOM_UNITS),
    default="hu",
    show_default=True,
    help="Of the values. Density is in mg/cm^3.",
)
@auto_option
@output_options()
@config_options
def phantom(
    path: Path,
    inserts: tuple[tuple[float, float, float, float, float], ...],
    units: str,
    auto: bool,
    output: Path,
    force: bool,
    as_json: bool,
    config_files: tuple[Path, ...],
    overrides: tuple[str, ...],
) -> None:
    """The scale to Hounsfield units or density, from water or inserts.

    INPUT is a scan of the phantom, or a volume of it. The YAML gives other scans from the same tube setting
    that scale, with the hardening correction that it rests on.
    """
    from cbct_mbir.io.atomic import check_outputs
    from cbct_mbir.io.configs.layers import user_layers
    from cbct_mbir.jobs.characterize_phantom import characterize_phantom, is_volume, reconstructed
    from cbct_mbir.jobs.evaluate import VolumeInput
    from cbct_mbir.jobs.report import PICTURE_AND_CONFIG
    from cbct_mbir.test_objects.phantom import Insert

    known = [Insert((z, y, x), radius, value) for z, y, x, radius, value in inserts]
    if is_volume(path, user_layers(config_files, overrides)):
        if overrides or auto:
            raise InputError(
                f"{path} is a volume, which --set and --auto cannot change. Give its scan instead."
            )
        check_outputs(output, PICTURE_AND_CONFIG, force=force, inputs=[path, *config_files])
        volume = replace(VolumeInput.at(path), files=(path, *config_files))
        report = characterize_phantom(volume, known, units)
    else:
        with opened_for(output, PICTURE_AND_CONFIG, force, [path], config_files, overrides) as sources:
            report = characterize_phantom(reconstructed(sources[0], known, auto=auto), known, units)
    finish(report, output, force, as_json)
