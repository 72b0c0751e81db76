"""The kernels as other compilers build them, for other processors too, against the installed build."""

import os
import platform
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy import fft

from cbct_mbir.projector.bundles import Bundles
from cbct_mbir.projector.cpu import KERNELS, BundledProjector, CpuBackend
from cbct_mbir.runtime import _cpu
from tests.projector.plans import all_three, bundled_plan, random_plan, symmetric_plan

pytestmark = pytest.mark.toolchains

SOURCES = Path(__file__).parents[2] / "kernels"
FLAGS = ["-std=c++17", "-Wall", "-Wextra", "-Werror", "-Wno-psabi", "-fno-math-errno", "-ffp-contract=fast"]
PORTABLE = {"portable_kernels": []}
X86 = {
    "ssse3_kernels": ["-mssse3"],
    "avx2_kernels": ["-mavx2", "-mfma"],
    "avx512_kernels": ["-mavx512f", "-mavx512dq", "-mfma"],
}
NATIVE = PORTABLE | (X86 if platform.machine() == "x86_64" else {})
ARM = ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu"]

# The compiler, the kernels that it builds, and what runs the program.
BUILDS = {
    "Clang": (["clang++", "-O3"], NATIVE, []),
    "GCC with AddressSanitizer": (["g++", "-O1", "-fsanitize=address"], NATIVE, []),
    "GCC for aarch64": (["aarch64-linux-gnu-g++", "-O3"], PORTABLE, ARM),
    "Clang for aarch64": (["clang++", "-O3", "--target=aarch64-linux-gnu"], PORTABLE, ARM),
}


def built(compiler, tables, folder):
    command, objects = [*compiler, *FLAGS, f"-I{SOURCES}"], [folder / f"{name}.o" for name in tables]
    for (name, flags), target in zip(tables.items(), objects, strict=True):
        source = SOURCES / "cpu/tiles.cpp"
        subprocess.run([*command, *flags, f"-DTILE_KERNELS={name}", "-c", source, "-o", target], check=True)
    command += ["-DWITH_X86_KERNELS"] * (len(tables) > 1)
    main = Path(__file__).with_name("project.cpp")
    subprocess.run([*command, main, *objects, "-pthread", "-o", folder / "project"], check=True)
    return folder / "project"


def huber_pulls(volume):
    """As project.cpp asks for them."""
    planes, lines, length = volume.shape
    memory, total = np.zeros((planes, 2, lines, length), np.uint32), np.zeros_like(volume)
    for axis in range(3):
        _cpu.add_admm_moves(volume, memory, axis, 1.5, KERNELS[0])
        _cpu.add_admm_pulls(volume, memory, total, axis, 0.5, 0.25, 3, 1.5, KERNELS[0])
    return total


def network_layer(volume):
    """As project.cpp asks for it."""
    length = volume.shape[1]
    source, weights = np.resize(volume, (4, 1, length + 2, 3)), np.resize(volume, (3, 1, 3, 3, 32))
    target, rectified = np.zeros((2, 2, 1, length, 32), np.float32)
    _cpu.add_layer(source, weights, weights.ravel()[:32], target, rectified, KERNELS[0])
    _cpu.add_correlation(source, weights, target, KERNELS[0])
    return np.concatenate([target.ravel(), weights.ravel(), rectified.ravel()])


def fdk_slice(volume, is_helical):
    """As project.cpp asks for it."""
    matrices = [
        [[step, 0.5, 35 - 45 * step], [0.125, 0.25, -3], [1 / 512, 0, 1]] for step in (1, -0.75, 0.25, 3)
    ]
    spans, image = np.int32([[0, 90], [7, 40], [0, 0]]), np.zeros((3, 90), np.float32)
    _cpu.fdk_slice(
        np.resize(volume, (4, 5, 70)), np.float32(matrices), spans, image, not is_helical, 1, KERNELS[0]
    )
    return image


def packed(bundles):
    """As project.cpp reads them."""
    sizes = np.int32([len(bundles.dithers), bundles.tile, bundles.phases])
    return sizes, bundles.of_view, bundles.weights, bundles.dithers, bundles.nodes


@pytest.mark.parametrize("name", BUILDS)
def test_another_build_gives_the_same(name, tmp_path):
    compiler, tables, emulator = BUILDS[name]
    request, expected, allowed = b"", [], []
    plans = [*map(random_plan, range(96)), *map(symmetric_plan, range(48)), *map(bundled_plan, range(4))]
    for seed, plan in enumerate(plans):
        rng = np.random.default_rng(seed)
        images = 1 + 10 * (seed % 8 == 0)  # of a fan-beam plan
        volume = rng.random(plan.volume_shape(images), np.float32)
        frames = rng.random(plan.frames_shape(images), np.float32)
        arrays = (np.int32(len(frames)), plan.spans(), plan.views(), volume, frames)
        bundles = Bundles.suiting(plan)
        arrays += packed(bundles) if bundles else (np.zeros(3, np.int32),)
        request += plan.packed(images) + b"".join(each.tobytes() for each in arrays)
        cosines = volume
        for axis, transform in ((1, fft.dct), (2, fft.idct)):
            if fft.next_fast_len(volume.shape[axis]) == volume.shape[axis]:
                cosines = transform(cosines, axis=axis, norm="ortho")
        results = (*all_three(CpuBackend().projector(plan), volume, frames), cosines, huber_pulls(volume))
        results += (network_layer(volume), fdk_slice(volume, plan.scanner.is_helical))
        if bundles:
            results += (np.zeros_like(volume),)
            BundledProjector(plan, KERNELS[0], bundles).accumulate_fdk(frames, slice(None), results[-1])
        expected += results * (1 if emulator else len(KERNELS))
        # Where a ray lands is rounded more coarsely on the wide detector that bundles need.
        allowed += [1e-4 if bundles else 1e-5] * (len(expected) - len(allowed))

    answer = subprocess.run(
        [*emulator, built(compiler, tables, tmp_path)],
        input=request,
        stdout=subprocess.PIPE,
        check=True,
        env=os.environ | {"ASAN_OPTIONS": "detect_leaks=0"},  # which needs ptrace, that containers often deny
    )
    *results, rest = np.split(np.frombuffer(answer.stdout, np.float32), np.cumsum([e.size for e in expected]))
    assert not rest.size
    for result, right, error in zip(results, expected, allowed, strict=True):
        assert np.linalg.norm(result - right.ravel()) <= error * np.linalg.norm(right)
