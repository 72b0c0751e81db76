"""Where an array's elements lie on a GPU, and the views of it that need no copy."""

import math
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from cbct_mbir.runtime.cuda.gpu import Gpu
from cbct_mbir.runtime.cuda.storage import Storage

Shape = tuple[int, ...]


def c_strides(shape: Shape, itemsize: int) -> Shape:
    """The strides of a C-ordered array, in bytes."""
    return tuple(itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


class Strided:
    """The layout of an array on a GPU, without arithmetic. Names shared with NumPy mean the same here."""

    def __init__(
        self, gpu: Gpu, storage: Storage, offset: int, shape: Shape, strides: Shape, dtype: DTypeLike
    ) -> None:
        self.gpu, self.storage, self.offset = gpu, storage, offset
        self.shape, self.strides, self.dtype = shape, strides, np.dtype(dtype)

    @classmethod
    def empty(cls, gpu: Gpu, shape: Shape, dtype: DTypeLike = np.float32) -> Self:
        """A new contiguous array."""
        shape, itemsize = tuple(map(int, shape)), np.dtype(dtype).itemsize
        with gpu as memory:
            buffer = memory.allocate(max(math.prod(shape) * itemsize, 1))
        return cls(gpu, Storage(buffer), 0, shape, c_strides(shape, itemsize), dtype)

    def window(self, shape: Shape, strides: Shape, offset: int = 0, dtype: DTypeLike | None = None) -> Self:
        """A view of the same storage with any shape and strides, starting `offset` bytes after this one."""
        kind = self.dtype if dtype is None else dtype
        return type(self)(self.gpu, self.storage, self.offset + offset, shape, strides, kind)

    @property
    def address_to_read(self) -> int:
        """Where the first element lies, for a kernel or a copy that changes nothing there."""
        return self.storage.compute().address + self.offset

    @property
    def address(self) -> int:
        """Where the first element lies, for any use."""
        self.prepare_to_change()
        return self.address_to_read

    def prepare_to_change(self) -> None:
        """Run the formulas that still need this array's present values."""
        self.storage.release_readers()

    def is_same_view(self, other: "Strided") -> bool:
        """Whether both are the same elements of the same storage."""
        return vars(self) == vars(other)

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_contiguous(self) -> bool:
        wanted = c_strides(self.shape, self.dtype.itemsize)
        return all(n == 1 or a == b for n, a, b in zip(self.shape, self.strides, wanted, strict=True))

    def __getitem__(self, key: Any) -> Self:
        """Take a view. Only integers, slices, None and `...` are supported."""
        keys = list(key) if isinstance(key, tuple) else [key]
        gap = next((place for place, each in enumerate(keys) if each is Ellipsis), len(keys))
        named = sum(each is not None and each is not Ellipsis for each in keys)
        keys[gap : gap + 1] = [slice(None)] * (self.ndim - named)
        axes, kept, offset = zip(self.shape, self.strides, strict=True), [], 0
        for each in keys:
            length, stride = (1, 0) if each is None else next(axes)
            chosen = range(length)[slice(None) if each is None else each]
            if isinstance(chosen, range):
                kept.append((len(chosen), stride * chosen.step))
                offset += stride * chosen.start if chosen else 0
            else:
                offset += stride * chosen
        return self.window(tuple(n for n, _ in kept), tuple(step for _, step in kept), offset)

    def swapaxes(self, first: int, second: int) -> Self:
        order = list(range(self.ndim))
        order[first], order[second] = order[second], order[first]
        return self.window(tuple(self.shape[a] for a in order), tuple(self.strides[a] for a in order))

    def reshape(self, shape: Shape) -> Self:
        """A view with another shape. The array must be contiguous."""
        if not self.is_contiguous or math.prod(shape) != self.size:
            raise ValueError(f"cannot view {self.shape}, with strides {self.strides}, as {shape}")
        return self.window(shape, c_strides(shape, self.dtype.itemsize))

    def broadcast_to(self, shape: Shape) -> Self:
        if shape == self.shape:
            return self
        if np.broadcast_shapes(self.shape, shape) != shape:
            raise ValueError(f"cannot broadcast {self.shape} to {shape}")
        strides = (0 if n == 1 else stride for n, stride in zip(self.shape, self.strides, strict=True))
        return self.window(shape, (*[0] * (len(shape) - self.ndim), *strides))

    def as_floats(self) -> Self:
        """A view of a complex array's real and imaginary parts, along an extra last axis. Others are kept."""
        if self.dtype.kind != "c":
            return self
        return self.window((*self.shape, 2), (*self.strides, self.dtype.itemsize // 2), 0, np.float32)
