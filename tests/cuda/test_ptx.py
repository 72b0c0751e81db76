"""The machine that runs NVRTC's PTX catches each kind of fault, and counts the bytes moved."""

import numpy as np
import pytest

from benchmarks.gpu_traffic import Report
from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid
from cbct_mbir.projector import Plan
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.recon.objective.huber import HuberPenalty
from cbct_mbir.recon.objective.penalties import QuadraticPenalty
from cbct_mbir.runtime.blocks import on_host
from cbct_mbir.runtime.cuda.compiler import compiled_kernels, kernel_folder
from tests import oracle
from tests.builders import relative_error, scanner_of

pytestmark = pytest.mark.stand_in

# Each thread has `i`, `values` of 256 floats, and `shared` of 128.
FAULTS = {
    "values[i + 129] = 1;": "out of bounds",
    "shared[i + int(values[0])] = 1;": "out of bounds",
    "*reinterpret_cast<float2*>(values + 2 * i + 1) = {1, 2};": "misaligned",
    "values[i] = values[i + 1];": "a race in global memory",
    "values[i / 2] = 1;": "a race in global memory",
    "values[i] = __ldg(values + i) + 1;": "read-only cache",
    "shared[i] = i; __syncwarp(); values[i] = shared[127 - i];": "between warps",
    "shared[i] = i; values[i] = __any_sync(~0u, i) + shared[i ^ 1];": "no barrier between two lanes",
    "if (i % 2) __syncwarp(); values[i] = 1;": "only some lanes",
    "atomicAdd(values, 1.0f);": "does not know",
}


@pytest.fixture
def load(backend, monkeypatch):
    """Makes the GPU run this source's PTX in place of the product's module."""
    gpu = backend.gpu

    def load(source):
        gpu.finish()
        monkeypatch.setenv("STAND_IN_PTX", ".*")
        with gpu:
            module = gpu.driver.module_from_buffer(compiled_kernels("compute_80", source=source)[0])
        monkeypatch.setattr(gpu, "module", module)
        monkeypatch.setattr(gpu, "kernels", {})

    return load


def run_body(backend, load, body):
    values = backend.array_ops(0, 1, 1).put(np.ones(256, np.float32))
    start = "__shared__ volatile float shared[128]; const int i = threadIdx.x;"
    load(f'extern "C" __global__ void trial(float* values) {{ {start} {body} }}')
    backend.gpu.launch("trial", "P", (1, 1, 1), (128, 1, 1), values.address)
    return on_host(values)


def test_a_sound_kernel_runs(backend, load):
    body = "shared[i] = i; __syncwarp(); values[2 * i] = shared[i ^ 1] / 4 + __any_sync(~0u, i == 40);"
    lanes = np.arange(128)
    np.testing.assert_array_equal(run_body(backend, load, body)[::2], (lanes ^ 1) / 4 + (lanes // 32 == 1))


@pytest.mark.parametrize("body", FAULTS)
def test_each_kind_of_fault_is_caught(backend, load, capfd, body):
    with pytest.raises(InputError, match="GPU 0 failed"):
        run_body(backend, load, body)
    assert FAULTS[body] in capfd.readouterr().err


@pytest.mark.parametrize("file", ["forward.cu", "back.cu"])
@pytest.mark.parametrize("missing", [None, 0, 1])
def test_either_barrier_of_a_projector_is_missed(backend, load, capfd, file, missing):
    """The first hands the footprints over, and the second keeps the next ones from overwriting them."""
    pieces = (kernel_folder() / file).read_text().split("__syncwarp();")
    assert len(pieces) == 3
    edited = "".join(p + "__syncwarp();" * (k not in (missing, 2)) for k, p in enumerate(pieces))
    module = (kernel_folder() / "module.cu").read_text()
    exact = oracle.Scanner(100.0, 200.0, (20, 6), (1.0, 1.0), np.arange(0, 360, 30.0))
    plan = Plan(scanner=scanner_of(exact), grid=Grid(shape=(20, 6, 6), voxel_mm=(0.5, 0.5, 0.5)))
    volume = np.random.default_rng(0).random(plan.grid.native_shape, np.float32)

    def both_ways(projector):
        return projector.adjoint(projector.forward(volume))

    load(module.replace(f'#include "{file}"', edited))
    if missing is None:
        assert relative_error(*(both_ways(each.projector(plan)) for each in (backend, CpuBackend()))) < 1e-5
        return
    with pytest.raises(InputError, match="GPU 0 failed"):
        both_ways(backend.projector(plan))
    assert "no barrier between two lanes" in capfd.readouterr().err


def chain(ops, a, b):
    half = a / 2
    ops.map(lambda x, y: np.where(y > 0, np.exp(half) * y, x - y) + 1, a, b, out=b)


@pytest.mark.parametrize(
    ("work", "launches", "volumes"),
    [
        (chain, 1, 3),  # reads two, and writes one
        (lambda ops, a, b: ops.add_scaled(a, 0.5, b), 1, 3),
        (lambda ops, a, b: QuadraticPenalty(1.0, ops).add_gradient(a, b), 1, 3),
        (lambda ops, a, b: HuberPenalty(1.0, 0.5, ops).add_gradient(a, b), 3, 1 + 2 + 4),  # zeros, stiffness
        (lambda ops, a, b: ops.cosine_transform(a), 6, 3 * 4),  # a pass before each FFT, and one after
    ],
)
def test_fused_work_moves_each_array_once(backend, load, work, launches, volumes):
    ops, shape = backend.array_ops(0, 1, 1), (32, 32, 32)
    a, b = (ops.put(values) for values in np.random.default_rng(0).standard_normal((2, *shape), np.float32))
    load('#include "module.cu"')
    before = Report.now()
    work(ops, a, b)
    backend.gpu.finish()
    assert Report.now().launches - before.launches == launches
    # A spectrum has one term more than half a line.
    assert (Report.now().in_kernels - before.in_kernels) / (4 * 32**3) == pytest.approx(volumes, rel=0.02)
