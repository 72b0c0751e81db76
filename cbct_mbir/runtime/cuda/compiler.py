"""Compiles kernels/module.cu with NVRTC, in memory: a node needs no nvcc, and no cache on disk."""

import ctypes
from functools import cache
from pathlib import Path

from cbct_mbir.runtime.cuda.driver import cuda_version
from cbct_mbir.runtime.cuda.errors import GpuUnusable
from cbct_mbir.runtime.cuda.libraries import load_library

PACKAGE = Path(__file__).parents[2]
HEADERS = (".cu", ".cuh", ".h")
OLDEST_CAPABILITY = 50  # that CUDA 12 compiles for
INSTALL_NVRTC = "Install CUDA 12's: pip install 'nvidia-cuda-nvrtc-cu12>=12.8' nvidia-cufft-cu12."


def kernel_folder() -> Path:
    """The folder of CUDA sources: a checkout's own, so that edits take effect, or else the installed copy."""
    checkout = PACKAGE.parent / "kernels"
    return checkout if (checkout / "footprint.h").exists() else PACKAGE / "kernels"


def _texts(values: list[bytes]) -> ctypes.Array[ctypes.c_char_p]:
    return (ctypes.c_char_p * len(values))(*values)


def _output(program: ctypes.c_void_p, kind: str) -> bytes:
    nvrtc, size = load_library("nvrtc"), ctypes.c_size_t()
    nvrtc[f"nvrtcGet{kind}Size"](program, ctypes.byref(size))
    nvrtc[f"nvrtcGet{kind}"](program, output := ctypes.create_string_buffer(size.value))
    return output.raw


def target_for(capability: int) -> str:
    """Choose NVRTC's target for a compute capability, such as 80.

    It is machine code if NVRTC knows that capability. Otherwise it is PTX for the nearest one below, which
    the driver translates.
    """
    nvrtc, count, major = load_library("nvrtc"), ctypes.c_int(), ctypes.c_int()
    nvrtc.nvrtcVersion(ctypes.byref(major), ctypes.byref(ctypes.c_int()))
    if major.value > (supported := cuda_version()[0]):
        remedy = INSTALL_NVRTC if supported >= 12 else "Update the driver to 525 or later."
        raise GpuUnusable(f"NVRTC is CUDA {major.value}'s, but the driver runs only CUDA {supported}", remedy)
    nvrtc.nvrtcGetNumSupportedArchs(ctypes.byref(count))
    nvrtc.nvrtcGetSupportedArchs(known := (ctypes.c_int * count.value)())
    if capability in known:
        return f"sm_{capability}"
    if capability < min(known):
        raise GpuUnusable(
            f"its compute capability is {capability / 10}, and this NVRTC begins at {min(known) / 10}",
            INSTALL_NVRTC if capability >= OLDEST_CAPABILITY else "It is too old: use --backend cpu.",
        )
    return f"compute_{max(each for each in known if each < capability)}"


@cache
def compiled_kernels(target: str, *options: str, source: str = '#include "module.cu"') -> tuple[bytes, str]:
    """Compile the kernels for `target`. Returns the module's image (cubin or PTX) and the compiler's log."""
    nvrtc, program = load_library("nvrtc"), ctypes.c_void_p()
    files = [path for path in kernel_folder().iterdir() if path.suffix in HEADERS]
    sources, names = _texts([path.read_bytes() for path in files]), _texts([p.name.encode() for p in files])
    nvrtc.nvrtcCreateProgram(
        ctypes.byref(program), source.encode(), b"cbct_mbir.cu", len(files), sources, names
    )
    try:
        words = [word.encode() for word in ("--std=c++17", f"--gpu-architecture={target}", *options)]
        status = nvrtc.nvrtcCompileProgram(program, len(words), _texts(words))
        log = _output(program, "ProgramLog").rstrip(b"\0").decode(errors="replace")
        if status:
            raise GpuUnusable(
                f"the kernels do not compile (NVRTC error {status}: {log.strip()[:400]})",
                INSTALL_NVRTC,
            )
        return _output(program, "CUBIN" if target.startswith("sm_") else "PTX"), log
    finally:
        nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
