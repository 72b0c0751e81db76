"""Launches the kernels of kernels/roughness.cu and network.cu."""

import math
import struct
from typing import Any

import numpy as np

from cbct_mbir.runtime.blocks import on_host, zeros_beside
from cbct_mbir.runtime.cuda.array import DeviceArray
from cbct_mbir.runtime.cuda.gpu import BLOCK_THREADS, Triple
from cbct_mbir.runtime.cuda.reductions import row_sums
from cbct_mbir.runtime.stencils import Stencils, Sums, stencils_for

PLANES_A_THREAD, LAYER_VOXELS, FOUR_BYTES = 32, 4, 16  # as in the kernels
BLOCK, LAYER = struct.Struct("5q"), struct.Struct("4q8i")
THREADS = (BLOCK_THREADS, 1, 1)


def _grid(planes: DeviceArray) -> Triple:
    return (math.ceil(planes[0].size / BLOCK_THREADS), math.ceil(len(planes) / PLANES_A_THREAD), 1)


def _walk(name: str, read: list[Any], changed: Any, own: slice, signature: str, *numbers: float) -> None:
    """Launch a kernel of roughness.cu over the block `read[0]`."""
    planes = read[0]
    addresses = [*(each.address_to_read for each in read), changed.address]
    block, grid = BLOCK.pack(*planes.shape, own.start, own.stop), _grid(planes)
    signature = f"{'P' * len(addresses)}{BLOCK.size}s{signature}"
    planes.gpu.launch(name, signature, grid, THREADS, *addresses, block, *numbers)


def _alike(*blocks: Any) -> list[Any]:
    if not all(each.is_contiguous and each.shape[1:] == blocks[0].shape[1:] for each in blocks):
        raise ValueError("the blocks differ")
    return list(blocks)


def _update(name: str, read: list[Any], first: int, target: Any, *numbers: float) -> None:
    _alike(*read, target)
    _walk(name, read, target, slice(first, first + len(target)), "f" * len(numbers), *numbers)


def _parabola(name: str, planes: Any, moving: Any, own: slice, step: float, threshold: float) -> Sums:
    sums = DeviceArray.empty(planes.gpu, (3, math.prod(_grid(planes)) * BLOCK_THREADS), float)
    _walk(name, _alike(planes, moving), sums, own, "ff", step, threshold)
    return tuple(on_host(row_sums(sums)).tolist())


class DeviceStencils(Stencils):
    """The kernels on a GPU. ADMM's memory is three whole volumes there."""

    def add_roughness(self, planes: Any, first: int, target: Any, beta: float, threshold: float) -> None:
        _update("add_roughness", [planes], first, target, beta, threshold)

    def add_weighted_roughness(self, planes: Any, weights: Any, first: int, target: Any, beta: float) -> None:
        _update("add_weighted_roughness", [planes, weights], first, target, beta)

    def huber_stiffness(self, planes: Any, first: int, target: Any, threshold: float) -> None:
        _update("huber_stiffness", [planes], first, target, threshold)

    def roughness_along(self, planes: Any, moving: Any, own: slice, step: float, threshold: float) -> Sums:
        return _parabola("roughness_along", planes, moving, own, step, threshold)

    def huber_along(self, planes: Any, moving: Any, own: slice, step: float, threshold: float) -> Sums:
        return _parabola("huber_along", planes, moving, own, step, threshold)

    def admm_memory(self, volume: Any) -> Any:
        return zeros_beside(volume, (3, *volume.shape)).swapaxes(0, 1)

    def add_admm_moves(self, step: Any, memory: Any, relaxation: float) -> None:
        axis_stride = memory.strides[1] // memory.dtype.itemsize
        _walk("add_admm_moves", _alike(step), memory, slice(0, len(memory)), "qf", axis_stride, relaxation)

    def add_admm_pulls(
        self,
        stiffness: Any,
        memory: Any,
        total: Any,
        weights: tuple[float, float],
        beta: float,
        relaxation: float,
    ) -> None:
        (weight, following), own = weights, slice(0, len(memory))
        numbers = (memory.strides[1] // memory.dtype.itemsize, weight, weight / following)
        _alike(stiffness, total)
        _walk("add_admm_pulls", [stiffness, memory], total, own, "qfff", *numbers, following * beta)
        _walk("carry_admm_duals", [stiffness], memory, own, "qfff", *numbers, relaxation)

    def add_layer(self, source: Any, weights: Any, bias: Any, state: Any, rectified: Any) -> None:
        (planes, lines, voxels, outputs), (*taps, inputs, _) = state.shape, weights.shape
        is_packed = source[0, 0].is_contiguous and state[0, 0].is_contiguous and rectified.is_contiguous
        if (
            not is_packed
            or inputs % 4
            or outputs % 4
            or source.shape[:3] != tuple(np.add(state.shape[:3], taps) - 1)
        ):
            raise ValueError("the weights do not lead from that source to that state")
        strides = (stride // FOUR_BYTES for each in (source, state) for stride in each.strides[:2])
        layer = LAYER.pack(*strides, lines, voxels, *taps, inputs // 4, outputs // 4, 0)
        threads = lines * math.ceil(voxels / LAYER_VOXELS) * outputs // 4
        addresses = [each.address_to_read for each in (source, weights, bias)]
        addresses += [state.address, rectified.address]
        grid = (math.ceil(threads / BLOCK_THREADS), planes, 1)
        state.gpu.launch("add_layer", f"5P{LAYER.size}s", grid, THREADS, *addresses, layer)


DEVICE_STENCILS = DeviceStencils()
stencils_for.register(DeviceArray, lambda array: DEVICE_STENCILS if array.is_contiguous else None)
