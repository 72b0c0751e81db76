"""A linear operator as a PyTorch module. Only `Operator.as_torch` imports this, since it needs PyTorch."""

import math
from contextlib import suppress
from typing import Any, Protocol

import torch

from cbct_mbir.errors import InputError
from cbct_mbir.runtime.cuda.errors import CudaUnavailable


class LinearMap(Protocol):
    """What the module needs of an `Operator`."""

    input_shape: tuple[int, ...]
    output_shape: tuple[int, ...]

    def __call__(self, values: Any) -> Any:
        """Apply it to one array."""

    @property
    def T(self) -> "LinearMap":
        """Its transpose."""


def _applied(operator: LinearMap, item: torch.Tensor) -> torch.Tensor:
    """The operator's result for one tensor, which stays on its GPU if ours can use that."""
    if item.is_cuda:
        with suppress(CudaUnavailable):
            return torch.as_tensor(operator(item), device=item.device)
    return torch.from_numpy(operator(item.numpy(force=True)))


class _Product(torch.autograd.Function):  # type: ignore[misc]
    """A x, for a batch of x. Its derivatives are products too, so they can be differentiated in turn."""

    @staticmethod
    def forward(values: torch.Tensor, operator: LinearMap) -> torch.Tensor:
        batch = values.shape[: values.ndim - len(operator.input_shape)]
        items = values.detach().to(torch.float32).reshape(math.prod(batch), *operator.input_shape)
        results = items.new_empty((len(items), *operator.output_shape))
        for result, item in zip(results, items, strict=True):
            result.copy_(_applied(operator, item))
        return results.reshape(*batch, *operator.output_shape).to(values)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[torch.Tensor, LinearMap], _: torch.Tensor) -> None:
        context.operator = inputs[1]

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None]:
        return _Product.apply(gradient, context.operator.T), None

    @staticmethod
    def jvp(context: Any, tangent: torch.Tensor, _: None) -> torch.Tensor:
        return _Product.apply(tangent, context.operator)

    @staticmethod
    def vmap(
        _: Any, axes: tuple[int, None], values: torch.Tensor, operator: LinearMap
    ) -> tuple[torch.Tensor, int]:
        return _Product.apply(values.movedim(axes[0], 0), operator), 0


class LinearModule(torch.nn.Module):  # type: ignore[misc]
    """Applies an operator to the last axes of a tensor."""

    def __init__(self, operator: LinearMap) -> None:
        super().__init__()
        self.operator = operator

    def forward(self, values: torch.Tensor) -> torch.Tensor:
        """Map [..., *input_shape] to [..., *output_shape]."""
        shape, values = self.operator.input_shape, torch.as_tensor(values)
        if tuple(values.shape[-len(shape) :]) != shape or values.is_complex():
            raise InputError(
                f"This operator takes real tensors whose last axes are {shape}, "
                f"not {values.dtype} of shape {tuple(values.shape)}."
            )
        return _Product.apply(values if values.is_floating_point() else values.float(), self.operator)

    def extra_repr(self) -> str:
        """The operator's shapes, for the printout of a model."""
        return repr(self.operator)
