"""The `deblur`, `volume` and `reconstruction` sections."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from cbct_mbir.settings.base import Count, NonNegative, Positive, Section

Method = Literal[
    "auto", "correlated", "uncorrelated", "one-stage", "fdk", "deblurred-fdk", "wiener-fdk", "learned-fdk"
]
Window = Literal["ramp", "shepp-logan", "cosine", "hamming", "hann"]


THRESHOLD_METHODS = ("correlated", "uncorrelated", "deblurred-fdk")  # they use the paper's equation 6
PAPER_THRESHOLD = 0.01
FINE_TOLERANCE = 1e-3  # for sweeps and noise-free scans. The first release had it for every solve.
LEARNED_CAUTION = (
    "A learned network denoised this volume. It can fade faint or fine features, such as cracks."
)


class DeblurSettings(Section):
    """How the paper's equation 4 turns measurements into line integrals."""

    threshold: Annotated[float, Field(gt=0, lt=1)] | Literal["auto"] = "auto"
    max_line_integral: Annotated[float, Field(gt=0, le=40)] = 8.0  # about 40 cm of water
    method: Literal["threshold", "wiener"] = "threshold"

    @property
    def cutoff(self) -> float:
        """The deblurring threshold as a number. While it is `auto`, this is the paper's value."""
        return PAPER_THRESHOLD if self.threshold == "auto" else self.threshold


class VolumeSettings(Section):
    """The grid, as (z, y, x). Whatever is left out follows from the field of view."""

    shape: tuple[Count, Count, Count] | None = None
    voxel_mm: Positive | tuple[Positive, Positive, Positive] | None = None
    center_mm: tuple[float, float, float] | None = None


class TrainedNetwork(Section):
    """The learned methods' network and what it was trained on, packed so that a config can carry it."""

    fan_beam: bool
    voxel_mm: tuple[Positive, Positive, Positive]
    wiener_beta: Positive  # of the weak filter that deblurs the frames
    noise_per_mm: NonNegative  # predicted for the FDK of those frames
    streaks: NonNegative  # the power of the streaks in FDK of half the views, over that of its noise
    packed: str  # the filters and the weights, in base 64


class ReconstructionSettings(Section):
    """The method, its penalty, and when to stop."""

    method: Method = "auto"
    beta: NonNegative | None = None
    resolution_mm: Positive | Literal["nominal"] | None = None
    tolerance: Annotated[float, Field(ge=0, lt=1)] | Literal["auto"] = "auto"
    max_iterations: Count = 100
    window: Window = "ramp"
    bundle_views: bool = True
    solver: Literal["preconditioned", "nested-cg"] = "preconditioned"
    inner_iterations: Count = 100
    extend_grid: bool = True
    penalty: Literal["auto", "quadratic", "huber", "learned"] = "auto"
    huber_threshold_per_mm: Positive | None = None
    isotropic: bool = True
    prior_weight: NonNegative | None = None
    non_negative: bool = False
    metal: bool = True
    metal_above_per_mm: Positive | None = None
    model_blur: bool = True
    model_correlation: bool = True
    network: TrainedNetwork | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.beta is not None and self.resolution_mm is not None:
            raise ValueError("give beta or resolution_mm, not both")
        return self

    @property
    def is_iterative(self) -> bool:
        """Whether the method minimises an objective."""
        return self.method not in ("fdk", "deblurred-fdk", "wiener-fdk", "learned-fdk")

    @property
    def has_strength(self) -> bool:
        """Whether the penalty's strength is given, in either way."""
        return self.beta is not None or self.resolution_mm is not None

    @property
    def keeps_edges(self) -> bool:
        """Whether the penalty is Huber's, or builds on it."""
        return self.penalty in ("huber", "learned")

    @property
    def is_per_axis(self) -> bool:
        """Whether Huber's penalty takes each axis apart. The learned penalty never does."""
        return self.penalty == "huber" and not self.isotropic

    @property
    def is_learned(self) -> bool:
        """Whether a network takes part: alone, or as the prior of a solve."""
        return self.method == "learned-fdk" or (self.is_iterative and self.penalty == "learned")

    @property
    def allowed_error(self) -> float:
        """The tolerance as a number. While it is `auto`, this is `FINE_TOLERANCE`."""
        return FINE_TOLERANCE if self.tolerance == "auto" else self.tolerance

    @property
    def treats_metal(self) -> bool:
        """Whether metal gets special treatment in the solve.

        Not with `nested-cg`, nor without `extend_grid`: those ask for the paper's equation 12 unchanged.
        """
        return self.metal and self.extend_grid and self.solver != "nested-cg"


def method_name(summary: Mapping[str, Any]) -> str:
    """The method that a volume's summary records, with its penalty unless that is the paper's."""
    method, penalty = summary.get("method", ""), summary.get("penalty")
    return f"{method} with the {penalty} penalty" if penalty not in (None, "quadratic") else str(method)
