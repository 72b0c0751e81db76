"""Defaults that the commands and the API share. Nothing numerical is imported, so --help stays instant."""

from typing import Final

BONE_THRESHOLD: Final = 0.04  # in 1/mm: midway between soft tissue and bone, at the paper's energy
SWEPT_METHODS: Final = ("correlated", "uncorrelated", "one-stage", "wiener-fdk")  # those with a beta
COMPARED_METHODS: Final = ("correlated", "uncorrelated")  # as in the paper
DETECTION_TASKS: Final = ("sphere", "line-pair")
TASK_CONTRAST: Final = 0.01  # in 1/mm: half of water's attenuation
PHANTOM_UNITS: Final = ("hu", "density")
