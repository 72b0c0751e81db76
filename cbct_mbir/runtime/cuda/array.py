"""An array on a GPU that NumPy's operators and functions accept, so that the method is written only once.

It supports only what the solver uses: anything else is a TypeError, never a silent copy to the host. A NumPy
operand is uploaded at each use, or only once if it is a `constant`.
"""

import weakref
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from cbct_mbir.runtime import blocks
from cbct_mbir.runtime.arrays import Array
from cbct_mbir.runtime.cuda import formula
from cbct_mbir.runtime.cuda.formula import Operation, Step, applied, array_of, contiguous, formula_of
from cbct_mbir.runtime.cuda.gpu import Gpu
from cbct_mbir.runtime.cuda.launches import TYPES, Operand
from cbct_mbir.runtime.cuda.reductions import contract, row_products
from cbct_mbir.runtime.cuda.strided import Shape, Strided


class DeviceArray(Strided, NDArrayOperatorsMixin):
    """An array in GPU memory. Methods with NumPy's names behave as NumPy's do."""

    def __array__(self, *_: object, **__: object) -> Array:
        raise TypeError("An array on the GPU was taken for a NumPy array. Use `on_host` to fetch it.")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        (out,) = options.pop("out", (None,))
        if method != "__call__" or options:
            return NotImplemented
        if ufunc is np.matmul and out is None:
            a, b = (placed(self.gpu, each) for each in inputs)
            if b.ndim == 1:
                return contract(a, b)
            return contract(a[..., None, :], b.swapaxes(-1, -2)[..., None, :, :])
        if ufunc is np.hypot:
            return np.sqrt(inputs[0] ** 2 + inputs[1] ** 2, out=out)
        if ufunc is np.power and isinstance(inputs[1], int) and inputs[1] == 2:
            ufunc, inputs = np.multiply, (inputs[0], inputs[0])
        if ufunc not in UFUNCS:
            return NotImplemented
        operation, *operands = UFUNCS[ufunc](*inputs)
        dtype = ufunc.resolve_dtypes((*map(_type_of, inputs), None))[-1]
        return computed(operation, *operands, out=out, dtype=dtype)

    def __array_function__(self, function: Any, types: object, arguments: Any, options: Any) -> Any:
        return FUNCTIONS[function](*arguments, **options) if function in FUNCTIONS else NotImplemented

    def __setitem__(self, key: Any, values: Any) -> None:
        target = self[key]
        if not target.size:
            return
        if isinstance(values, Strided) and values.is_same_view(target):
            return  # as at the end of `array[key] += values`
        if isinstance(values, np.ndarray) and values.shape == target.shape and target.is_contiguous:
            with self.gpu as memory:
                memory.upload(target.address, np.ascontiguousarray(values, target.dtype))
        elif isinstance(source := _operand(self.gpu, values), Strided) and source.dtype == target.dtype:
            formula.assign(target.as_floats(), source.as_floats())
        else:
            formula.assign(target, source)

    def __float__(self) -> float:
        return float(blocks.on_host(self).item())

    def __bool__(self) -> bool:
        return bool(float(self))

    def add_to(self, array: Array) -> None:
        """Add this array to a contiguous NumPy array, in place."""
        source = contiguous(self)
        with self.gpu as memory:
            memory.download(array, source.address_to_read, add=True)

    def copy(self) -> Self:
        return formula.copy_of(self)

    def astype(self, dtype: DTypeLike) -> Self:
        converted = array_of(formula_of(self), self, self.shape, dtype)
        if converted.dtype != np.float32:
            converted.storage.compute()  # nothing within a formula rounds to a whole number
        return converted

    def any(self) -> bool:
        is_set = (abs(self) > 0).astype(np.float32)
        return bool(row_products(is_set, is_set, 1))

    def sum(self, axis: int) -> Any:
        axis %= self.ndim
        along = self[..., None].swapaxes(axis, -1)[*[slice(None)] * axis, 0]  # that axis goes last
        return contract(along, _filled(self, 1, np.float32, shape=(1,)).broadcast_to(along.shape[-1:]))

    def mean(self, axis: int) -> Any:
        return self.sum(axis) / self.shape[axis]


def uploaded(gpu: Gpu, array: Array) -> DeviceArray:
    """Copy a NumPy array to the GPU. Types that the kernels lack, such as indices, become float32."""
    result = DeviceArray.empty(gpu, array.shape, array.dtype if array.dtype in TYPES else np.float32)
    result[...] = array
    return result


_constants: dict[tuple[int, int], DeviceArray] = {}  # by the GPU's index and the NumPy array's id


def placed(gpu: Gpu, array: Any) -> DeviceArray:
    """The array on the GPU, uploaded if need be. Do not change the result, which may be shared."""
    if isinstance(array, DeviceArray):
        return array
    whole = array.base if isinstance(array.base, np.ndarray) else array
    is_constant = not whole.flags.writeable and whole.flags.owndata and whole.flags.c_contiguous
    if not is_constant or whole.dtype != array.dtype or whole.dtype not in TYPES:
        distinct = array[..., *(slice(None if stride else 1) for stride in array.strides)]
        return uploaded(gpu, distinct).broadcast_to(array.shape)
    if (key := (gpu.index, id(whole))) not in _constants:
        _constants[key] = uploaded(gpu, whole)
        weakref.finalize(whole, _constants.pop, key)
    return _constants[key].window(array.shape, array.strides, array.ctypes.data - whole.ctypes.data)


def _type_of(operand: Any) -> Any:
    """An operand's dtype, or a Python number's type, which NumPy adapts to the dtype of the other operand."""
    return operand.dtype if hasattr(operand, "dtype") else type(operand)


def _operand(gpu: Gpu, value: Any) -> Operand:
    is_number = not isinstance(value, DeviceArray) and np.size(value) == 1
    return float(np.asarray(value).item()) if is_number else placed(gpu, value)


def computed(operation: Operation, *values: Any, out: Any = None, dtype: DTypeLike = np.float32) -> Any:
    """Apply an elementwise operation on the GPU to numbers, NumPy arrays and GPU arrays.

    At least one value, or `out`, must be on the GPU.
    """
    like = next(each for each in (out, *values) if isinstance(each, DeviceArray))
    if out is not None and out is not like:
        raise TypeError("A result on the GPU cannot go into a NumPy array. Use `on_host` to fetch it.")
    shape = np.broadcast_shapes(*(getattr(each, "shape", ()) for each in values))
    operands = [_operand(like.gpu, each) for each in values]
    if any(getattr(each, "dtype", None) == np.complex64 for each in (out, *operands)):
        return _complex(
            operation, operands, DeviceArray.empty(like.gpu, shape, dtype) if out is None else out
        )
    if out is None:
        return array_of(applied(Step(operation), *operands), like, shape, dtype)
    formula.store(applied(Step(operation), *operands), out)
    return out


def _complex(operation: Operation, operands: list[Operand], out: DeviceArray) -> DeviceArray:
    spectra = [each for each in operands if isinstance(each, Strided) and each.dtype.kind == "c"]
    if out.dtype.kind == "c" and operation == Operation.MULTIPLY and spectra:
        formula.multiply_complex(out, spectra[0], operands[operands[0] is spectra[0]])
    elif out.dtype.kind == "c" and operation <= Operation.SUBTRACT and len(spectra) == len(operands):
        computed(operation, *(each.as_floats() for each in spectra), out=out.as_floats())
    else:
        raise TypeError(f"The GPU has no {operation.name} for these complex operands.")
    return out


def _common_type(*operands: Any) -> np.dtype[Any]:
    return np.result_type(*(getattr(each, "dtype", each) for each in operands))


def _filled(
    like: DeviceArray,
    value: float | None,
    dtype: DTypeLike | None = None,
    shape: Shape | None = None,
    **_: str,
) -> Any:
    result = DeviceArray.empty(like.gpu, shape or like.shape, like.dtype if dtype is None else dtype)
    if value is not None:
        result.as_floats()[...] = value
    return result


def _diff(array: DeviceArray, axis: int) -> Any:
    leading = [slice(None)] * axis
    return array[*leading, 1:] - array[*leading, :-1]


def _polyval(coefficients: Array, values: DeviceArray) -> Any:
    total = array_of(formula_of(float(coefficients[0])), values, values.shape)
    for coefficient in coefficients[1:]:
        total = total * values + float(coefficient)
    return total


def _concatenate(parts: list[DeviceArray]) -> Any:
    joined, start = _filled(parts[0], None, shape=(sum(map(len, parts)), *parts[0].shape[1:])), 0
    for part in parts:
        joined[start : (start := start + len(part))] = part
    return joined


def _stack(parts: list[DeviceArray], axis: int) -> Any:
    assert axis == -1
    stacked = _filled(parts[0], None, shape=(*parts[0].shape, len(parts)))
    for index, part in enumerate(parts):
        stacked[..., index] = part
    return stacked


def _as_it_is(operation: Operation) -> Callable[..., tuple[Any, ...]]:
    return lambda *operands: (operation, *operands)


# From a ufunc's inputs to the kernel's operation and operands.
UFUNCS: dict[Any, Callable[..., tuple[Any, ...]]] = {
    **{getattr(np, name): _as_it_is(Operation[name.upper()]) for name in (
        "add", "subtract", "multiply", "divide", "maximum", "minimum", "greater", "greater_equal", "absolute",
        "floor", "sqrt", "exp", "log",
    )},
    np.less: lambda a, b: (Operation.GREATER, b, a),
    np.less_equal: lambda a, b: (Operation.GREATER_EQUAL, b, a),
    np.negative: lambda a: (Operation.MULTIPLY, a, -1),
    np.bitwise_and: lambda a, b: (Operation.MINIMUM, a, b),  # of masks
    np.invert: lambda a: (Operation.SUBTRACT, 1, a),
}  # fmt: skip
FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.zeros_like: lambda like, *arguments, **options: _filled(like, 0, *arguments, **options),
    np.empty_like: lambda like, *arguments, **options: _filled(like, None, *arguments, **options),
    np.where: lambda mask, a, b: computed(Operation.WHERE, mask, a, b, dtype=_common_type(a, b)),
    np.clip: lambda values, low, high: np.minimum(np.maximum(values, low), high),
    np.diff: _diff,
    np.polyval: _polyval,
    np.concatenate: _concatenate,
    np.stack: _stack,
}


def _on_host(array: DeviceArray) -> Array:
    source, result = contiguous(array), np.empty(array.shape, array.dtype)
    with array.gpu as memory:
        memory.download(result, source.address_to_read)
    return result


def _look_up(places: DeviceArray, table: Array) -> Any:
    return formula.look_up(placed(places.gpu, table), places)


def _inner(a: DeviceArray, b: Any, rows: int) -> Any:
    return row_products(a, placed(a.gpu, b).broadcast_to(a.shape), rows)


blocks.zeros_beside.register(DeviceArray, lambda array, shape: _filled(array, 0, np.float32, shape))
blocks.on_host.register(DeviceArray, _on_host)
blocks.block_inner.register(DeviceArray, lambda a, b: float(_inner(a, b, 1)) if a.size else 0.0)
blocks.inner_per_view.register(DeviceArray, lambda a, b: _inner(a, b, len(a))[:, None, None])
blocks.look_up.register(DeviceArray, _look_up)
