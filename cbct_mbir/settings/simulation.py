"""The `simulation` section."""

from cbct_mbir.settings.base import Section


class SimulationSettings(Section):
    seed: int = 0
