"""`preview --vary`: one slice under each combination of some settings, as one picture."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cbct_mbir.config.layers import Layer
from cbct_mbir.config.validation import validate
from cbct_mbir.config.variations import Variation, variations
from cbct_mbir.errors import InputError
from cbct_mbir.io.atomic import check_output
from cbct_mbir.io.configs.layers import variation_layers
from cbct_mbir.io.scans.opening import open_scan
from cbct_mbir.jobs.explore import Explorer, SliceImage, needs_loading
from cbct_mbir.jobs.requests import with_calibration
from cbct_mbir.plots.sheet import plot_sheet
from cbct_mbir.projector import Backend
from cbct_mbir.runtime.warnings import collected_warnings

log = logging.getLogger(__name__)

MOST_PANELS, ONE_ROW = 100, 4
FDK = Layer("the default of `preview`", {"reconstruction": {"method": "fdk"}})


def _default_method(layers: Sequence[Layer], variation: Variation) -> list[Layer]:
    """A layer that asks for FDK, unless the user names a method or varies something that FDK ignores."""
    keys = [text.partition("=")[0] for text in variation if not text.startswith("reconstruction.window=")]
    needs_other = any(key.startswith(("reconstruction.", "system.", "deblur.")) for key in keys)
    return [] if needs_other or validate(list(layers)).reconstruction.method != "auto" else [FDK]


def _needs_loading(layer: Layer) -> bool:
    return any(
        needs_loading(name, *item) for name, section in layer.values.items() for item in section.items()
    )


def _columns(varied: Sequence[str]) -> int:
    """A row for each combination of the options before the last, if there are any, or else about a square."""
    if len(varied) > 1 and (in_a_row := len(set(variations(varied[-1:])))) > 1:
        return in_a_row
    count = len(set(variations(varied)))
    return count if count <= ONE_ROW else math.ceil(count / math.floor(math.sqrt(count)))


def _draw(
    output: Path,
    title: str,
    images: dict[Variation, SliceImage],
    columns: int,
    window: tuple[float, float] | None,
) -> None:
    """Draw the sheet. The method and the height go in its title if all panels share them."""
    facts = [
        (image.method, f"z = {round(image.grid.center_mm[0], 6) + 0:.4g} mm") for image in images.values()
    ]
    is_shared = [len(set(values)) == 1 for values in zip(*facts, strict=True)]
    panels = []
    for (variation, image), own in zip(images.items(), facts, strict=True):
        settings = [text.partition(".")[2].replace("=", " = ", 1) for text in variation]
        others = [fact for fact, shared in zip(own, is_shared, strict=True) if not shared]
        panels.append(("\n".join([*settings, *others]), image.values, image.grid))
    shared = [fact for fact, is_the_same in zip(facts[0], is_shared, strict=True) if is_the_same]
    plot_sheet(output, panels, columns, ", ".join([title, *shared]), window)


def contact_sheet(
    path: Path,
    layers: Sequence[Layer],
    varied: Sequence[str],
    output: Path,
    backend: Backend,
    *,
    calibration_path: Path | None,
    auto: bool,
    force: bool,
) -> dict[str, Any]:
    """Draw the middle slice of the config's volume for each combination of the `varied` settings."""
    changes = {variation: variation_layers(variation) for variation in variations(varied)}
    if len(changes) > MOST_PANELS:
        raise InputError(f"--vary asks for {len(changes)} panels, and a sheet takes {MOST_PANELS}.")
    if idle := [text for text in varied if text.strip().startswith(("output.", "simulation."))]:
        raise InputError(
            f"--vary {idle[0]}: that does not change the slice. The panels share one grey window."
        )
    layers = [*layers, *_default_method(layers, next(iter(changes)))]
    methods = {validate([*layers, *each]).reconstruction.method for each in changes.values()}
    named_files = [file for each in changes.values() for layer in each for file in layer.files]
    images: dict[Variation, SliceImage] = {}

    def make_slices(loaded: Variation, members: Sequence[Variation]) -> None:
        """Load the scan with some of the varied settings, and make the slices that then can be made."""
        with open_scan(path, [*layers, *variation_layers(loaded)]) as opened:
            source = with_calibration(opened, calibration_path)
            check_output(output, force=force, inputs=[*source.files, *named_files])
            explorer = Explorer(
                source, backend, auto=auto, needs_gain=methods != {"fdk"}, at_any_height=False
            )
            for variation in members:
                config = explorer.config_with(
                    variation_layers([text for text in variation if text not in loaded])
                )
                if explorer.can_follow(config):
                    log.info("Slice %d of %d. %s", len(images) + 1, len(changes), " ".join(variation))
                    images[variation] = explorer.slice(config)

    # The scan is loaded with as few of the values on trial as can be, since a wrong one spoils the estimates.
    loadings: dict[Variation, list[Variation]] = {}
    for variation, own in changes.items():
        loaded = tuple(text for text, layer in zip(variation, own, strict=True) if _needs_loading(layer))
        loadings.setdefault(loaded, []).append(variation)
    with collected_warnings() as warnings:
        for loaded, members in loadings.items():
            make_slices(loaded, members)
        for variation in [each for each in changes if each not in images]:
            make_slices(variation, [variation])
    window = validate(layers).output_settings.window_per_mm
    _draw(output, path.name, {each: images[each] for each in changes}, _columns(varied), window)
    panels = [
        {"settings": list(each), "method": images[each].method, "resolution_mm": images[each].resolution_mm}
        for each in changes
    ]
    return {"panels": panels, "warnings": warnings, "output": str(output)}
