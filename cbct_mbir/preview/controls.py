"""The page's controls, and the settings that each stands for. The page can change no others."""

import math
from typing import Any, Literal, get_args

from pydantic import Field

from cbct_mbir.config.layers import Layer
from cbct_mbir.jobs.explore import MOST_ROLL_DEG, Explorer
from cbct_mbir.settings.base import Length, Section
from cbct_mbir.settings.reconstruction import VolumeSettings, Window

# Each choice's label, and its `reconstruction.method` and `penalty`.
METHODS = {
    "fdk": ("FDK", "fdk", None),
    "wiener-fdk": ("Wiener FDK", "wiener-fdk", None),
    "quadratic": ("Model-based", "auto", "quadratic"),
    "huber": ("Model-based, Huber", "auto", "huber"),
    "learned-fdk": ("Learned FDK", "learned-fdk", None),
    "learned": ("Model-based, learned", "auto", "learned"),
}
AXIS_REACH = 20  # columns that the slider spans on each side; any other can be typed


class Region(Section):
    """A box to reconstruct, as (z, y, x)."""

    center_mm: tuple[float, float, float]
    size_mm: tuple[Length, Length, Length]
    voxel_mm: Length


class Choices(Section):
    """What the user has chosen on the page. None leaves a setting as it was loaded."""

    axis: float | None = None
    tilt: float | None = None
    hardening: float | None = None  # c in l + c l^2
    rings: bool | None = None
    method: str = Field("fdk", pattern=f"^({'|'.join(METHODS)})$")
    filter: Window | None = None
    strength: float | Literal["auto"] | None = None
    region: Region | Literal["whole"] | None = None
    window: tuple[float, float] | None = None

    def layer(self, *, is_fan_beam: bool) -> Layer:
        """These choices as settings."""
        _, method, penalty = METHODS[self.method]
        chosen: dict[str, dict[str, Any]] = {
            "geometry": {"axis_column": self.axis, "tilt_deg": self.tilt},
            "scan": {
                "beam_hardening": None if self.hardening is None else [1.0, self.hardening],
                "suppress_rings": self.rings,
            },
            "reconstruction": {
                "method": method,
                "penalty": penalty,
                "window": self.filter if method == "fdk" else None,
            },
            "output": {"window_per_mm": self.window and list(self.window)},
        }
        values: dict[str, Any] = {
            section: given
            for section, keys in chosen.items()
            if (given := {k: v for k, v in keys.items() if v is not None})
        }
        if self.strength is not None and method not in ("fdk", "learned-fdk"):
            values["reconstruction"] |= {
                "beta": None,
                "resolution_mm": None if self.strength == "auto" else self.strength,
            }
        if (region := self.region) == "whole":
            values["volume"] = dict.fromkeys(VolumeSettings.model_fields)
        elif isinstance(region, Region):
            slices, *plane = (max(round(size / region.voxel_mm), 1) for size in region.size_mm)
            shape = [1 if is_fan_beam else slices, *plane]
            values["volume"] = {
                "shape": shape,
                "voxel_mm": region.voxel_mm,
                "center_mm": list(region.center_mm),
            }
        return Layer("On the page", values)


def _slider(
    name: str, label: str, value: float, span: tuple[float, float], step: float, apart: float
) -> dict[str, Any]:
    """A control for a number. `apart` spaces the values that the page offers for a comparison."""
    low, high = math.floor(span[0] / step) * step, math.ceil(span[1] / step) * step
    return {
        "name": name,
        "label": label,
        "value": value,
        "min": low,
        "max": high,
        "step": step,
        "apart": apart,
    }


def controls(explorer: Explorer) -> list[dict[str, Any]]:
    """The controls that apply to a scan, with their values as it was loaded."""
    scan, findings, listed = explorer.scan, explorer.calibration.findings, []
    config, pixel = scan.config, scan.scanner.pixel_at_axis_mm[1]
    if not (scan.deblurred or config.geometry.orbit_key):
        axis, tilt = findings["axis_column"].value, findings["tilt_deg"].value
        listed.append(_slider("axis", "Axis, column", axis, (axis - AXIS_REACH, axis + AXIS_REACH), 0.05, 1))
        if not scan.scanner.is_fan_beam:
            reach = MOST_ROLL_DEG / 2
            listed.append(_slider("tilt", "Tilt, degrees", tilt, (tilt - reach, tilt + reach), 0.01, 0.5))
    if not (scan.deblurred or config.scan.spectrum):
        bend = (*scan.hardening.coefficients, 0.0)[1]
        listed.append(
            _slider(
                "hardening",
                "Hardening",
                bend,
                (min(bend, 0), max(2 * bend, 0.5)),
                0.005,
                0.05,
            )
        )
    if not scan.deblurred:
        listed.append({"name": "rings", "label": "Suppress rings", "value": bool(config.scan.suppress_rings)})
    barred = ["wiener-fdk"] * (scan.deblurred and config.deblur.method != "wiener")
    width = config.reconstruction.resolution_mm
    step = 10.0 ** math.floor(math.log10(pixel / 5))
    return [
        *listed,
        {
            "name": "method",
            "label": "Method",
            "value": "fdk",
            "options": [[name, label] for name, (label, *_) in METHODS.items() if name not in barred],
        },
        {
            "name": "filter",
            "label": "Strength: FDK's filter",
            "value": config.reconstruction.window,
            "options": [[name, name] for name in get_args(Window)],
            "methods": ["fdk"],
        },
        {
            **_slider("strength", "Strength: edge width, mm", pixel, (pixel, 8 * pixel), step, pixel / 2),
            "value": width if isinstance(width, float) else "auto",
            "usual": 2 * pixel,
            "methods": [name for name in METHODS if name not in ("fdk", "learned-fdk")],
        },
    ]
