"""A residual convolutional network, with its gradients. Arrays are [plane, line, voxel, channel].

    state  = convolve(inputs) + bias                   3 x 3 x 3
    state += convolve(relu(state)) + bias              for each block: 3 x 3, in each plane in turn
    output = (state, relu(state), inputs) . head

It is written out, and not left to PyTorch, so that the core install stays small. The convolutions are in
kernels/cpu/convolution.h, and in kernels/network.cu for applying it on a GPU.
"""

import math
from dataclasses import dataclass
from typing import Self, cast

import numpy as np

from cbct_mbir.runtime import _cpu
from cbct_mbir.runtime.arrays import Floats, as_floats
from cbct_mbir.runtime.blocks import zeros_beside
from cbct_mbir.runtime.compiled import KERNELS
from cbct_mbir.runtime.stencils import HOST_STENCILS, stencils_for

INPUTS, WIDTH = 4, 16  # channels
# The taps of each layer. Six flat blocks learn as much as three cubic ones, for two thirds of the arithmetic.
VOLUME_TAPS = ((3, 3, 3), *((3, 3, 1), (1, 3, 3), (3, 1, 3)) * 2)
IMAGE_TAPS = ((1, 3, 3),) * 7  # for a fan-beam scan, whose one slice is a single plane


def _shapes(is_flat: bool) -> list[tuple[int, ...]]:
    """The shapes of each layer's weights, then of each layer's biases, then of the head."""
    layers = IMAGE_TAPS if is_flat else VOLUME_TAPS
    weights = [(*taps, WIDTH if layer else INPUTS, WIDTH) for layer, taps in enumerate(layers)]
    return [*weights, *[(WIDTH,)] * len(layers), (2 * WIDTH + INPUTS,)]


def inner_part(values: Floats, margins: tuple[int, ...]) -> Floats:
    """A view of the array without these margins, on both sides of its first axes."""
    return values[
        *(slice(margin, length - margin) for margin, length in zip(margins, values.shape, strict=False))
    ]


def centred_part(values: Floats, shape: tuple[int, ...]) -> Floats:
    """A view of the middle of the array, with this shape."""
    return inner_part(values, tuple(np.subtract(values.shape, shape) // 2))


def _reach(weights: Floats) -> tuple[int, ...]:
    return tuple(taps // 2 for taps in weights.shape[:3])


def _padded(values: Floats, margins: tuple[int, ...]) -> Floats:
    shape = (length + 2 * margin for length, margin in zip(values.shape, (*margins, 0), strict=True))
    padded = np.zeros(tuple(shape), np.float32)
    inner_part(padded, margins)[...] = values
    return padded


@dataclass(frozen=True)
class Network:
    """The network's parameters: each layer's weights, then each layer's biases, then the head."""

    parameters: list[Floats]

    @classmethod
    def untrained(cls, rng: np.random.Generator, *, is_flat: bool) -> Self:
        """A network with random convolutions, whose output is zero."""
        return cls(
            [
                as_floats(rng.uniform(-1, 1, shape) / math.sqrt(math.prod(shape[:-1])) * (len(shape) > 1))
                for shape in _shapes(is_flat)
            ]
        )

    @classmethod
    def from_values(cls, values: Floats, *, is_flat: bool) -> Self:
        """The network that has these `values`. A wrong number of them is a ValueError."""
        shapes = _shapes(is_flat)
        parts = np.split(values, np.cumsum([math.prod(shape) for shape in shapes[:-1]]))
        return cls([part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)])

    @property
    def values(self) -> Floats:
        """All the parameters in one row."""
        return np.concatenate([each.ravel() for each in self.parameters])

    @property
    def _layers(self) -> list[tuple[Floats, Floats]]:
        count = len(self.parameters) // 2
        return list(zip(self.parameters[:count], self.parameters[count:-1], strict=True))

    @property
    def reach(self) -> tuple[int, ...]:
        """How many voxels the network sees to each side, along each axis."""
        return tuple(np.sum([_reach(weights) for weights, _ in self._layers], axis=0).tolist())

    def _output(self, *features: Floats) -> Floats:
        """The head's sum over the last state, its rectified copy and the inputs."""
        head, (state, rectified, inputs) = self.parameters[-1], features
        total = state @ head[:WIDTH] + rectified @ head[WIDTH : 2 * WIDTH]
        return cast(Floats, total + inputs @ head[2 * WIDTH :])

    def __call__(self, inputs: Floats) -> Floats:
        """The output for the voxels that lie at least `reach` inside the inputs.

        The inputs must be contiguous, and lie where the parameters do: on the host or on a GPU.
        """
        state, source = zeros_beside(inputs, (*inputs.shape[:3], WIDTH)), inputs
        # Used in turn, since fresh memory is slow.
        buffers = [np.empty_like(state).reshape((state.size,)) for _ in range(2)]
        stencils = stencils_for(state)
        assert stencils
        for layer, (weights, bias) in enumerate(self._layers):
            state = inner_part(state, _reach(weights))
            rectified = buffers[layer % 2][: state.size].reshape(state.shape)
            stencils.add_layer(source, weights, bias, state, rectified)
            source = rectified
        return self._output(state, source, inner_part(inputs, self.reach))

    def loss(self, inputs: Floats, target: Floats) -> tuple[float, list[Floats]]:
        """Half the sum of the squared errors, and its gradient for each of the `parameters`.

        Each layer is padded with zeros, so that every voxel of a small crop has an output.
        """
        state, sources = np.zeros((*inputs.shape[:3], WIDTH), np.float32), list[Floats]()
        rectified = np.empty_like(state)
        for layer, (weights, bias) in enumerate(self._layers):
            sources.append(_padded(rectified if layer else inputs, _reach(weights)))
            HOST_STENCILS.add_layer(sources[-1], weights, bias, state, rectified)
        error, head = self._output(state, rectified, inputs) - target, self.parameters[-1]
        errors, ones = error.ravel(), np.ones(error.size, np.float32)
        of_head = [errors @ each.reshape(error.size, -1) for each in (state, rectified, inputs)]

        slope = error[..., None] * (head[:WIDTH] + (state > 0) * head[WIDTH : 2 * WIDTH])  # along the state
        of_weights, of_biases = list[Floats](), list[Floats]()
        for layer, (weights, _) in reversed(list(enumerate(self._layers))):
            of_weights.insert(0, np.zeros_like(weights))
            _cpu.add_correlation(sources[layer], of_weights[0], slope, KERNELS[0])
            of_biases.insert(0, ones @ slope.reshape(-1, WIDTH))
            if layer:
                adjoint, through = np.flip(weights, (0, 1, 2)).swapaxes(3, 4).copy(), np.zeros_like(slope)
                _cpu.add_convolution(_padded(slope, _reach(weights)), adjoint, through, KERNELS[0])
                through *= inner_part(sources[layer], _reach(weights)) > 0
                slope += through
        return float(errors @ errors) / 2, [*of_weights, *of_biases, np.concatenate(of_head)]
