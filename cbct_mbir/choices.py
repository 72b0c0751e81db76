"""Defaults that the commands and the API share. It imports nothing numerical, so that --help stays
instant.
"""

from typing import Final

BONE_THRESHOLD: Final = 0.04  # in 1/mm: midway between soft tissue and bone, at the paper's energy
SWEPT_METHODS: Final = ("correlated", "uncorrelated", "one-stage")  # those that have a beta
COMPARED_METHODS: Final = ("correlated", "uncorrelated")  # as in the paper
