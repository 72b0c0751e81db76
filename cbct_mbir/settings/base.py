"""What all sections of the config share."""

from typing import Annotated, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field

T = TypeVar("T")

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1)]
Length = Annotated[float, Field(ge=1e-7, le=1e7)]
ScatterRatio = Annotated[float, Field(ge=0, le=10)]  # scatter over primary, in the middle of the shadow
Auto = Literal["auto"]  # found from the scan


class Section(BaseModel):
    """A frozen group of settings, which refuses unknown keys and numbers that are not finite."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def pair(value: T | tuple[T, T]) -> tuple[T, T]:
    """Expand a setting that may be given once for both axes into a pair."""
    return value if isinstance(value, tuple) else (value, value)


def triple(value: T | tuple[T, T, T]) -> tuple[T, T, T]:
    """Expand a setting that may be given once for all three axes into a triple."""
    return value if isinstance(value, tuple) else (value, value, value)
