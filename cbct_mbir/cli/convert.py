"""cbct-mbir convert"""

from pathlib import Path

import click

from cbct_mbir.cli.group import command_line
from cbct_mbir.cli.options import PATH, config_options, format_option, output_options, print_summary


@click.command()
@click.argument("volume_path", metavar="VOLUME", type=PATH)
@output_options()
@format_option
@config_options
def command(
    volume_path: Path,
    output: Path,
    force: bool,
    as_json: bool,
    folder_format: str | None,
    config_files: tuple[Path, ...],
    overrides: tuple[str, ...],
) -> None:
    """Write a volume in another format, cropped or binned if wished.

    The output is HDF5, TIFF, NIfTI, NRRD, MetaImage or OME-Zarr by its suffix, or a folder of slices with
    --format. volume.shape crops about volume.center_mm, and a larger volume.voxel_mm bins. The `output`
    section sets the window, the bits and the units.
    """
    from cbct_mbir.io.configs.layers import user_layers
    from cbct_mbir.jobs.convert import convert

    layers = user_layers(config_files, overrides)
    print_summary(convert(volume_path, output, folder_format, layers, command_line(), force=force), as_json)
