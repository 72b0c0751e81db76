"""Checks every kernel of a GPU against the CPU, on tiny problems, before any job relies on it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.projector.interface import Backend, Plan
from cbct_mbir.runtime import blocks
from cbct_mbir.runtime.array_ops import HOST, ArrayOps
from cbct_mbir.runtime.arrays import Array
from cbct_mbir.runtime.cuda.errors import GpuFull, GpuUnusable, GpuWrong
from cbct_mbir.runtime.stencils import Stencils, stencils_for

# RMS, relative. Rounding gives about 1e-6, and a fault far more. The host keeps ADMM's memory in 21 bits.
MOST_DIFFERENCE, MOST_ADMM_DIFFERENCE = 1e-4, 1e-3
REMEDY = "Please report this, with the output of `cbct-mbir doctor`."

Work = Callable[[Backend, ArrayOps], Any]


def _noise(ops: ArrayOps, *shape: int) -> Array:
    return ops.put(np.random.default_rng(shape).random(shape, np.float32) + np.float32(0.1))


def _plans() -> Iterator[tuple[str, Plan]]:
    """Tiny named plans that exercise every projector kernel.

    They cover each number of taps, a fan beam, a tilted detector, and columns tall enough to fill a CUDA
    warp.
    """
    scanner = Scanner(
        source_to_axis_mm=60,
        source_to_detector_mm=120,
        shape=(9, 7),
        pixel_mm=(2.0, 2.0),
        angles_deg=(10.0, 75.0, 200.0),
        axis_column=3.2,
        central_row=4.1,
    )
    grid = Grid(shape=(7, 4, 5), voxel_mm=(1.0, 0.9, 1.1))
    for height in (0.2, 0.4, 0.7, 1.4, 2.5, 4.0):
        yield (
            f"voxels {height:g} pixels high",
            Plan(scanner=scanner, grid=replace(grid, voxel_mm=(height, 0.9, 1.1))),
        )
    yield "a fan beam", Plan(scanner=replace(scanner, shape=(1, 7)), grid=replace(grid, shape=(1, 4, 5)))
    vectors = scanner.vectors
    tilted = scanner.with_vectors(vectors._replace(row_step=vectors.row_step + 0.05 * vectors.column_step))
    yield "a tilted detector", Plan(scanner=tilted, grid=grid)
    tall = replace(scanner, shape=(70, 3), axis_column=1.2, central_row=34.3)
    yield "a tall volume", Plan(scanner=tall, grid=replace(grid, shape=(66, 2, 3)))


def _projections(plan: Plan) -> dict[str, Work]:
    volume, frames = plan.grid.native_shape, plan.scanner.frames_shape

    def fdk(backend: Backend, ops: ArrayOps) -> Array:
        total = ops.zeros(volume)
        backend.projector(plan).accumulate_fdk(_noise(ops, *frames), slice(None), total)
        return total

    return {
        "projection": lambda backend, ops: backend.projector(plan).forward(_noise(ops, *volume)),
        "backprojection": lambda backend, ops: backend.projector(plan).adjoint(_noise(ops, *frames)),
        "FDK": fdk,
    }


def _arithmetic(a: Array, b: Array) -> Any:
    blocks.add_scaled(a, 0.3, b)
    held = np.clip(np.maximum(a, b) - np.minimum(a * b, 0.5), 0.2, 0.9) / np.sqrt(abs(a - 2))
    return np.where((a > 0.6) & ~(b >= 0.6), np.exp(held), np.log(a) + np.floor(3 * b))


def _filtered(frames: Array, table: Array) -> Array:
    spectrum = blocks.real_fft(frames, 2) * blocks.real_fft(table, 2)
    return blocks.inverse_real_fft(spectrum, frames.shape[1:])


def _stencils(ops: ArrayOps) -> Stencils:
    stencils = stencils_for(ops.zeros((1,)))
    assert stencils
    return stencils


def _penalty_gradients(_: Backend, ops: ArrayOps) -> Array:
    stencils, planes, results = _stencils(ops), _noise(ops, 5, 4, 6), ops.zeros((3, 3, 4, 6))
    stencils.add_roughness(planes, 1, results[0], 2.0, 0.4)
    stencils.add_weighted_roughness(planes, _noise(ops, 6, 4, 6)[1:], 1, results[1], 2.0)
    stencils.huber_stiffness(planes, 1, results[2], 0.4)
    return results


def _penalty_parabolas(_: Backend, ops: ArrayOps) -> Array:
    stencils, line = _stencils(ops), (_noise(ops, 5, 4, 6), _noise(ops, 6, 4, 6)[1:], slice(1, 4), 0.3, 0.4)
    return np.array([stencils.roughness_along(*line), stencils.huber_along(*line)])


def _admm_steps(_: Backend, ops: ArrayOps) -> Array:
    stencils, total = _stencils(ops), ops.zeros((3, 4, 6))
    memory = stencils.admm_memory(total)[:2]
    for planes in (4, 5):  # the second round shows what the first left in the memory
        stencils.add_admm_moves(_noise(ops, planes, 4, 6)[:3], memory, 1.8)
        stencils.add_admm_pulls(_noise(ops, 3, 4, 6), memory, total, (0.5, 0.25), 3.0, 1.8)
    return total


def _network_layers(_: Backend, ops: ArrayOps) -> Array:
    state, source = ops.zeros((5, 6, 9, 16)), _noise(ops, 5, 6, 9, 4)
    for taps in ((3, 3, 3), (3, 1, 3)):
        state = state[*(slice(n // 2, length - n // 2) for n, length in zip(taps, state.shape, strict=False))]
        weights, rectified = _noise(ops, *taps, source.shape[3], 16), ops.zeros(state.shape)
        weights -= 0.6
        _stencils(ops).add_layer(source, weights, _noise(ops, 16), state, rectified)
        source = rectified
    return state + source


def _checks() -> Iterator[tuple[str, Work]]:
    for name, plan in _plans():
        yield from ((f"{kind} with {name}", work) for kind, work in _projections(plan).items())
    on_arrays: dict[str, Callable[[Array, Array], Any]] = {
        "arithmetic": _arithmetic,
        "sums": lambda a, b: blocks.inner_per_view(a, a) / blocks.block_inner(b, b),
        "a matrix product": lambda a, b: a @ b.swapaxes(1, 2),
        "a table's look-up": lambda a, b: blocks.look_up(np.floor(8 * a), b[0, 0]),
        "a Fourier filter": _filtered,
    }
    for name, work in on_arrays.items():
        yield name, lambda _, ops, work=work: work(_noise(ops, 3, 10, 15), _noise(ops, 1, 10, 15))  # type: ignore[misc]
    yield "the cosine transform", lambda _, ops: ops.cosine_transform(_noise(ops, 4, 5, 6))
    yield "its inverse", lambda _, ops: ops.cosine_transform(_noise(ops, 4, 5, 6), inverse=True)
    yield "the penalties' gradients", _penalty_gradients
    yield "the penalties along a line", _penalty_parabolas
    yield "Huber's inner steps", _admm_steps
    yield "the network's layers", _network_layers


def check_against_cpu(backend: Backend, ops: ArrayOps) -> None:
    """Compare each GPU operation with the CPU's, and raise `GpuWrong` at the first that fails or differs."""
    for name, work in _checks():
        expected = work(CpuBackend(), HOST)
        try:
            found = blocks.on_host(work(backend, ops))
        except GpuFull as error:
            remedy = "See what is using it with nvidia-smi, or choose another with --device."
            raise GpuUnusable("it has too little free memory", remedy) from error
        except InputError as error:
            raise GpuWrong(f"its check of {name} did not run ({error})", REMEDY) from error
        difference = np.linalg.norm(found - expected) / np.linalg.norm(expected)
        if not difference <= (MOST_ADMM_DIFFERENCE if work is _admm_steps else MOST_DIFFERENCE):
            raise GpuWrong(f"in {name}, the GPU differs from the CPU by {difference:.2g}", REMEDY)
