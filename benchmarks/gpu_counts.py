"""Counts the CUDA kernels' instructions per voxel and view, from their machine code. It needs no GPU.

Each instruction belongs to the innermost loop around it, and counts as often as that loop's body runs at the
paper's bench geometry. Lanes that are idle, beyond the volume or the detector, count too. Subroutines, which
hold the rare slow paths of division and roots, do not.
"""

import math
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.ours import plan_of
from benchmarks.workloads import BENCH
from cbct_mbir.projector import Plan
from cbct_mbir.projector.cuda.projector import FORWARD_COLUMNS, VIEWS_PER_LAUNCH, kernel_names
from cbct_mbir.runtime.cuda.compiler import compiled_kernels
from cbct_mbir.runtime.cuda.gpu import PER_THREAD, WARP

A100_INSTRUCTIONS_A_SECOND = 108 * 4 * WARP * 1.41e9  # multiprocessors, schedulers, lanes and clock
ISSUE_SHARE = 0.5  # assumed: an A100 has half as many floating-point lanes as it can issue to


def loop_sizes(listing: str) -> list[int]:
    """Count a kernel's instructions at each depth of loop. Its loops must form a single nest."""
    addresses, branches, end = [], [], None
    for address, text in re.findall(r"/\*([0-9a-f]{4,})\*/\s+(.*?);", listing):
        addresses.append(here := int(address, 16))
        if text.split()[0] == "EXIT":  # an unconditional exit; only subroutines follow the last one
            end = here
        if (target := re.search(r"\bBRA\b.*0x([0-9a-f]+)", text)) and int(target[1], 16) < here:
            branches.append((int(target[1], 16), here))
    loops = {start: max(b for a, b in branches if a == start) for start, stop in branches if stop <= end}
    depths = [sum(a <= here <= b for a, b in loops.items()) for here in addresses if here <= end]
    assert max(depths) == len(loops), f"the loops do not lie one within another: {loops}"
    return np.bincount(depths).tolist()


def shadows(plan: Plan, angle: float) -> tuple[np.ndarray, np.ndarray]:
    """The (start, stop) detector columns of each voxel column's shadow at this angle, each as [y, x]."""
    scanner, grid = plan.scanner, plan.grid
    y, x = np.ix_(grid.centres_mm(1), grid.centres_mm(2))
    cosine, sine = math.cos(angle), math.sin(angle)
    depth = scanner.source_to_axis_mm - x * sine + y * cosine
    slope, focal = (x * cosine + y * sine) / depth, scanner.source_to_detector_mm / scanner.pixel_mm[1]
    width = (abs(cosine + slope * sine) + abs(sine - slope * cosine)) * grid.voxel_mm[2] * focal / depth
    centre = scanner.axis_column + 0.5 + focal * slope
    return tuple(
        np.floor(np.clip(edge, 0, scanner.shape[1])) for edge in (centre - width / 2, centre + width / 2 + 1)
    )


def trips(plan: Plan) -> dict[str, list[float]]:
    """How often a lane runs the code at each depth of loop, per voxel and view, for each kernel."""
    (slices, side, _), (rows, columns) = plan.grid.shape, plan.scanner.shape
    taps = float(
        np.mean([np.subtract(*shadows(plan, angle)[::-1]) for angle in np.radians(np.arange(1, 90, 4))])
    )

    def lanes(count: int) -> int:
        return math.ceil(count / (WARP * PER_THREAD)) * WARP

    back = [lanes(slices) / slices * n for n in (1 / VIEWS_PER_LAUNCH, 1 / WARP, 1, taps)]

    # A warp crosses the wedge of voxels that its detector columns see, one stretch at a time. A stretch takes
    # as many rounds as its widest place needs: at most one more than the mean. Every turn of the innermost
    # loop is counted in full, though those beyond the wedge are skipped.
    wedges, visits = math.ceil(columns / FORWARD_COLUMNS), 1 + (taps - 1) / FORWARD_COLUMNS
    stretches = wedges * math.ceil(side / WARP)
    rounds = stretches * math.ceil(visits * side / wedges)
    forward = [lanes(rows) / (side**2 * slices) * n for n in (wedges, stretches, rounds, rounds * WARP)]
    return {"forward": forward, "adjoint": back, "fdk": back[:3]}


def main() -> None:
    plan = plan_of(BENCH)
    print("| Kernel | Instructions at each depth | A voxel-view | Estimated billions a second on an A100 |")
    print("| --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        (cubin := Path(folder, "module.cubin")).write_bytes(compiled_kernels("sm_80")[0])
        for kind, counts in trips(plan).items():
            name = kernel_names(plan)[kind]
            sizes = loop_sizes(
                subprocess.check_output(["cuobjdump", "-sass", "-fun", name, cubin], text=True)
            )
            total = float(np.dot(sizes, counts))
            rate = ISSUE_SHARE * A100_INSTRUCTIONS_A_SECOND / total
            print(f"| `{name}` | {', '.join(map(str, sizes))} | {total:.0f} | {1e-9 * rate:.0f} |")


if __name__ == "__main__":
    main()
