"""Fourier transforms by cuFFT, and the cosine transform made from them."""

import ctypes
from collections import OrderedDict
from functools import cache, lru_cache
from typing import Any

import numpy as np

from cbct_mbir.runtime import blocks
from cbct_mbir.runtime.arrays import Array, constant
from cbct_mbir.runtime.cuda.array import DeviceArray, placed
from cbct_mbir.runtime.cuda.formula import contiguous
from cbct_mbir.runtime.cuda.gpu import Gpu
from cbct_mbir.runtime.cuda.launches import launch_along_lines
from cbct_mbir.runtime.cuda.libraries import load_library
from cbct_mbir.runtime.cuda.strided import Shape

KINDS = {"R2C": 0x2A, "C2R": 0x2C}  # cufftType, in cufft.h
MOST_PLANS = 64  # a solve takes about twenty
COMPLEX_BYTES = 8  # cuFFT needs even its real arrays aligned to this


class Plans:
    """A cache of cuFFT plans on one GPU. Work areas come from `DeviceMemory`, so they count in its budget."""

    def __init__(self, gpu: Gpu) -> None:
        self.gpu = gpu
        self.known: OrderedDict[tuple[str, Shape, int], tuple[ctypes.c_int, int]] = OrderedDict()

    def _call(self, name: str, *arguments: object) -> None:
        if status := load_library("cufft")[f"cufft{name}"](*arguments):
            raise self.gpu.failure(f"cufft{name} gave error {status}")

    def _make(self, kind: str, lengths: Shape, batch: int) -> tuple[ctypes.c_int, int]:
        if len(self.known) >= MOST_PLANS:
            self.gpu.finish()
            self._call("Destroy", self.known.popitem(last=False)[1][0])
        plan, work_bytes, long = ctypes.c_int(), ctypes.c_size_t(), ctypes.c_longlong
        packed = (None, long(1), long(0))  # no strides: each transform is contiguous, and follows the last
        self._call("Create", ctypes.byref(plan))
        self._call("SetAutoAllocation", plan, 0)
        sizes = (len(lengths), (long * len(lengths))(*lengths))
        self._call(
            "MakePlanMany64",
            plan,
            *sizes,
            *packed,
            *packed,
            KINDS[kind],
            long(batch),
            ctypes.byref(work_bytes),
        )
        self._call("SetStream", plan, ctypes.c_void_p(self.gpu.stream.handle))
        return plan, work_bytes.value

    def run(self, kind: str, lengths: Shape, source: DeviceArray, target: DeviceArray) -> None:
        """Transform the last axes of `source` into `target`. `lengths` are those axes' real lengths."""
        source = source.copy() if source.address_to_read % COMPLEX_BYTES else contiguous(source)
        # The inverse overwrites its input.
        start = source.address_to_read if kind == "R2C" else source.address
        key = (kind, lengths, int(np.prod(source.shape[: -len(lengths)])))
        with self.gpu as memory:
            if key not in self.known:
                self.known[key] = self._make(*key)
            self.known.move_to_end(key)
            plan, work_bytes = self.known[key]
            work = memory.allocate(max(work_bytes, 1))
            self._call("SetWorkArea", plan, ctypes.c_void_p(work.address))
            self._call(f"Exec{kind}", plan, ctypes.c_void_p(start), ctypes.c_void_p(target.address))


_plans = cache(Plans)


def _real_fft(values: DeviceArray, axes: int) -> Any:
    spectrum = DeviceArray.empty(values.gpu, (*values.shape[:-1], values.shape[-1] // 2 + 1), np.complex64)
    _plans(values.gpu).run("R2C", values.shape[-axes:], values, spectrum)
    return spectrum


def _unscaled_inverse(spectrum: Any, lengths: Shape) -> Any:
    values = DeviceArray.empty(spectrum.gpu, spectrum.shape[: -len(lengths)] + lengths)
    _plans(spectrum.gpu).run("C2R", lengths, spectrum, values)
    return values


def _inverse_real_fft(spectrum: DeviceArray, lengths: Shape) -> Any:
    return _unscaled_inverse(spectrum, lengths) * (1 / float(np.prod(lengths)))


blocks.real_fft.register(DeviceArray, _real_fft)
blocks.inverse_real_fft.register(DeviceArray, _inverse_real_fft)


@lru_cache(maxsize=16)
def _twiddles(length: int, *, inverse: bool) -> Array:
    """The factors that turn the FFT of a reordered line into its orthonormal DCT-II, or the reverse."""
    frequency = np.arange(length // 2 + 1)
    forward = np.exp(-0.5j * np.pi * frequency / length) * np.sqrt(np.where(frequency, 2, 1) / length)
    return constant((1 / (length * forward) if inverse else forward).astype(np.complex64))


def cosine_transform(lines: Any, *, inverse: bool) -> None:
    """The orthonormal DCT-II of the last of three axes, or its inverse, in place. See kernels/cosine.cu."""
    *count, length = lines.shape
    terms = (*count, length // 2 + 1)
    twiddles = placed(lines.gpu, _twiddles(length, inverse=inverse)).broadcast_to(terms)
    if inverse:
        spectrum = DeviceArray.empty(lines.gpu, terms, np.complex64)
        launch_along_lines("terms_from_cosines", [lines, spectrum, twiddles], "q", length)
        launch_along_lines("reorder_samples", [lines, _unscaled_inverse(spectrum, (length,))], "i", True)
    else:
        reordered = DeviceArray.empty(lines.gpu, lines.shape)
        launch_along_lines("reorder_samples", [lines, reordered], "i", False)
        launch_along_lines("cosines_from_terms", [lines, _real_fft(reordered, 1), twiddles], "q", length)
