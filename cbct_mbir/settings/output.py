"""The `output` section."""

from cbct_mbir.settings.base import Positive, Section

WATER_PER_MM = 0.0206  # at 60 keV


class OutputSettings(Section):
    """How a volume is written. Nothing here changes its values in 1/mm."""

    water_per_mm: Positive = WATER_PER_MM
