"""Matrix products and sums on a GPU, by the kernels of kernels/arrays.cu."""

import math
from typing import TypeVar

import numpy as np

from cbct_mbir.runtime.cuda.formula import contiguous
from cbct_mbir.runtime.cuda.gpu import BLOCK_THREADS
from cbct_mbir.runtime.cuda.launches import launch_elementwise
from cbct_mbir.runtime.cuda.strided import Strided

S = TypeVar("S", bound=Strided)

SUMMING_THREADS = 1 << 17  # enough to keep the largest GPU's memory busy
TERMS_A_THREAD = 32  # the fewest terms of a sum that are worth a thread


def contract(a: S, b: S) -> S:
    """The sum of a * b over the last axis. The other axes broadcast."""
    assert a.shape[-1] == b.shape[-1] and a.dtype == b.dtype == np.float32
    first, second = (each.window(each.shape[:-1], each.strides[:-1]) for each in (a, b))
    out = a.empty(a.gpu, np.broadcast_shapes(first.shape, second.shape))
    launch_elementwise("contract", out, (first, second), "qqi", a.strides[-1], b.strides[-1], a.shape[-1])
    return out


def _partial_sums(name: str, terms: list[S], rows: int) -> S:
    length, gpu = terms[0].size // rows, terms[0].gpu
    parts = max(min(length // TERMS_A_THREAD, SUMMING_THREADS // rows), 1)
    sums, block = terms[0].empty(gpu, (rows, parts), float), (min(parts, BLOCK_THREADS), 1, 1)
    addresses = [sums.address, *(each.address_to_read for each in terms)]
    grid = (rows, math.ceil(parts / block[0]), 1)
    gpu.launch(name, "P" * len(addresses) + "qi", grid, block, *addresses, length, parts)
    return sums


def row_sums(doubles: S) -> S:
    """The sum of each row of a contiguous float64 matrix."""
    while doubles.shape[1] > 1:
        doubles = _partial_sums("sum_doubles", [doubles], len(doubles))
    return doubles[:, 0]


def row_products(a: S, b: S, rows: int) -> S:
    """Cut two arrays into `rows` equal parts, and return each pair's inner product, summed in float64."""
    assert a.shape == b.shape and a.dtype == b.dtype == np.float32
    terms = [first := contiguous(a), first if b is a else contiguous(b)]
    return row_sums(_partial_sums("sum_products", terms, rows))
