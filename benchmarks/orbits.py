"""Measures the projector's time on orbits that are not exact circles, relative to a circle."""

from argparse import Namespace
from dataclasses import replace

import numpy as np

from benchmarks.ours import Rows, plan_of
from benchmarks.workloads import CONE, timed
from cbct_mbir.geometry.orbits import scanner_of_vectors
from cbct_mbir.geometry.poses import Vectors
from cbct_mbir.projector.cpu import CpuBackend
from tests.orbits import shifted, wandering


def orbits(options: Namespace) -> Rows:
    circle = plan_of(CONE)
    vectors = np.stack(circle.scanner.vectors, axis=1)
    others = {
        "no two views half a turn apart": np.stack(
            plan_of(replace(CONE, views=CONE.views + 1)).scanner.vectors, axis=1
        )[:-1],
        "shifts of 2 pixels": shifted(vectors, np.random.default_rng(0).uniform(-2, 2, (CONE.views, 2))),
        "a wander of 1.5 mm and 2.5 degrees": wandering(vectors),
    }
    plans = [circle] + [
        replace(circle, scanner=scanner_of_vectors(Vectors.of(each), circle.scanner.shape))
        for each in others.values()
    ]
    volume, projectors = np.ones(circle.grid.native_shape, np.float32), map(CpuBackend().projector, plans)
    pairs = [lambda each=each: each.adjoint(each.forward(volume)) for each in projectors]
    # The orbits take turns, so that a change in the machine's load affects all alike.
    first, *seconds = np.min([[timed(pair, 1) for pair in pairs] for _ in range(options.repeats + 1)], axis=0)
    for name, each in zip(others, seconds, strict=True):
        yield f"3D pair with {name}, over the circle's time", f"{each / first:.2f}"
