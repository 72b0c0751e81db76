"""The phantoms that come with the package."""

from importlib import resources

import yaml

from cbct_mbir.settings.simulation import Shape, SimulationSettings


def phantom_shapes(settings: SimulationSettings) -> tuple[Shape, ...]:
    """The shapes that the settings list, or those of the phantom that they name."""
    if not isinstance(settings.phantom, str):
        return settings.phantom
    text = resources.files("cbct_mbir").joinpath("phantoms", f"{settings.phantom}.yaml").read_text("utf-8")
    return tuple(Shape.model_validate(shape) for shape in yaml.safe_load(text))
