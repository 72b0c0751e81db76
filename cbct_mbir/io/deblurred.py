"""Which settings may go with a scan that `deblur` has written."""

from cbct_mbir.config.layers import Layer
from cbct_mbir.config.validation import validate
from cbct_mbir.errors import InputError
from cbct_mbir.settings import Config
from cbct_mbir.settings.geometry import PER_VIEW_KEYS

# They describe the frames as they were before `deblur`. The first group holds only if it left them in place.
PLACING_KEYS = (
    "angles_deg",
    "direction",
    "axis_column",
    "central_row",
    "feed_mm_per_turn",
    "first_pixel_mm",
    *PER_VIEW_KEYS,
    "photons_per_count",
    "readout_noise_photons",
)
USED_KEYS = ("pixel_mm",)
DISTANCE_KEYS = ("source_to_axis_mm", "source_to_detector_mm")


def _fixed_keys(applied: Config, stored: Config) -> tuple[str, ...]:
    """The keys that cannot change afterwards, since the frames or their stored geometry follow from them."""
    scan, geometry, system = applied.scan, applied.geometry, stored.system
    was_moved = (
        (scan.rows, scan.columns, scan.binning, scan.view_step) != (None, None, 1, 1)
        or geometry.direction != "as-given"
        or geometry.tilt_deg != 0
        or stored.geometry.vectors is not None
    )
    is_magnified = bool(system.focal_spot_fwhm_mm or system.focal_spot_mtf or system.focal_spot_image)
    return (
        USED_KEYS
        + PLACING_KEYS * was_moved
        + DISTANCE_KEYS * (is_magnified or stored.geometry.vectors is not None)
    )


def drop_applied(layers: list[Layer], applied: Layer, stored: Layer, name: str) -> None:
    """A job's config may be given again with the deblurred scan. What `deblur` did is not done twice."""
    before, after = validate([applied]), validate([stored])
    given, done, kept = validate([applied, *layers]).model_dump(), before.model_dump(), after.model_dump()
    for layer in layers:
        for section in ("geometry", "scan", "system", "deblur"):
            values = layer.values.get(section, {})
            changed = {
                key: v for key, v in values.items() if given[section].get(key) != done[section].get(key)
            }
            for key in changed.keys() & set(_fixed_keys(before, after)):
                if given[section][key] != kept[section][key]:
                    raise InputError(
                        f"{name} was deblurred with another {section}.{key}, which cannot be changed "
                        "afterwards. Start from the original scan."
                    )
            layer.values[section] = changed


def check_deblurred(config: Config, stored: Config | None, name: str) -> None:
    """Refuse a blur other than the one that was removed. A file's `stored` config tells that too."""
    removed = stored.blur_checksum() if stored else config.scan.blur_checksum
    if removed not in (None, config.blur_checksum()):
        raise InputError(
            f"{name} was deblurred with other blur, hardening, scatter or deblur settings. Start from the "
            "original scan."
        )
