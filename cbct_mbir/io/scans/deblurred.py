"""Checks of the settings that are given with a scan that `deblur` has written."""

from cbct_mbir.config.layers import Layer
from cbct_mbir.config.validation import validate
from cbct_mbir.errors import InputError
from cbct_mbir.settings import Config
from cbct_mbir.settings.geometry import PER_VIEW_KEYS

# These keys describe the frames as they were before `deblur`. PLACING_KEYS may still change afterwards if it
# did not crop, bin, reorder or rotate the frames.
PLACING_KEYS = (
    "angles_deg",
    "direction",
    "axis_column",
    "central_row",
    "slant_deg",
    "turn_deg",
    "feed_mm_per_turn",
    "first_pixel_mm",
    *PER_VIEW_KEYS,
    "photons_per_count",
    "readout_noise_photons",
)
USED_KEYS = ("pixel_mm",)
DISTANCE_KEYS = ("source_to_axis_mm", "source_to_detector_mm")


def _fixed_keys(applied: Config, stored: Config) -> tuple[str, ...]:
    """The keys that cannot change after `deblur`, since the frames or their geometry depend on them."""
    scan, geometry, system = applied.scan, applied.geometry, stored.system
    was_moved = (
        (scan.rows, scan.columns, scan.views, scan.binning, scan.view_step) != (None, None, None, 1, 1)
        or geometry.direction != "as-given"
        or geometry.tilt_deg != 0
        or geometry.turn_deg is not None
        or stored.geometry.vectors is not None
    )
    is_magnified = bool(system.focal_spot_fwhm_mm or system.focal_spot_mtf or system.focal_spot_image)
    return (
        USED_KEYS
        + PLACING_KEYS * was_moved
        + DISTANCE_KEYS * (is_magnified or stored.geometry.vectors is not None)
    )


def drop_applied(layers: list[Layer], applied: Layer, stored: Layer, name: str) -> None:
    """Remove from `layers`, in place, the settings that `deblur` has already applied.

    A job's config can thus be given again with the deblurred scan, and nothing is done twice. `applied` is
    the config that `deblur` ran with, and `stored` describes its output. A change to one of `_fixed_keys` is
    refused.
    """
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
    """Refuse blur settings that differ from those that `deblur` used.

    Those are known from the file's `stored` config, or else from `scan.blur_checksum`.
    """
    removed = stored.blur_checksum() if stored else config.scan.blur_checksum
    if removed not in (None, config.blur_checksum()):
        raise InputError(
            f"{name} was deblurred with other blur, hardening, scatter or deblur settings, or another "
            "spectrum or scan.reference_kev. Start from the original scan."
        )
