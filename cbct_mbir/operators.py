"""The matrices of the paper's equation 12, for building other methods on them.

    x = inv(A^T W A + beta R) A^T W l

Each function takes a config as `reconstruct` does, and gives an `Operator`. Volumes are [z, y, x] in 1/mm,
and frames [view, row, column]. The arithmetic is in single precision. An array that is on a GPU is worked on
there, and its result stays there.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from cbct_mbir.api.values import Settings
from cbct_mbir.config.validation import validate
from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Scanner
from cbct_mbir.io.configs.layers import mapping_layer
from cbct_mbir.physics.blur import Blur
from cbct_mbir.physics.filters import Filter, source_blur
from cbct_mbir.projector import Plan, Projector
from cbct_mbir.projector.backends import cuda_backend, select_backend
from cbct_mbir.recon.objective.noise_model import fit_inner_solve
from cbct_mbir.recon.objective.penalties import QuadraticPenalty
from cbct_mbir.recon.objective.pwls import CorrelatedWeighting
from cbct_mbir.recon.objective.weighting import UncorrelatedWeighting, Weighting
from cbct_mbir.recon.support.field_of_view import requested_grid
from cbct_mbir.runtime.array_ops import HOST, ArrayOps
from cbct_mbir.runtime.arrays import Floats, as_floats
from cbct_mbir.runtime.blocks import on_host
from cbct_mbir.runtime.communicator import SINGLE_PROCESS
from cbct_mbir.runtime.cuda.array import DeviceArray, uploaded
from cbct_mbir.runtime.cuda.exchange import GpuArray, OnGpu, taken
from cbct_mbir.runtime.cuda.ops import DeviceArrayOps
from cbct_mbir.settings import Config
from cbct_mbir.settings.geometry import AngleSteps

__all__ = ["Operator", "blur", "projector", "roughness", "weighting"]

Shape = tuple[int, ...]

FRAME_CHANGING_KEYS = ("rows", "columns", "views", "binning", "view_step", "rotation_axis", "axes", "flip")
GPU_BLOCK = 1 << 22  # elements; it is modest, since the caller has uses of its own for the GPU's memory
EXACT_INNER_TOLERANCE = 1e-6  # for applying inv(K_Y), so that W is linear and symmetric to single precision


class Operator:
    """A linear map between arrays: `A(x)` applies it, and `A.T(y)` its exact transpose."""

    _runs_on_gpu = False  # if not, an array on a GPU goes through the host

    def __init__(
        self,
        input_shape: Shape,
        output_shape: Shape,
        forward: Callable[[Floats], Floats],
        adjoint: Callable[[Floats], Floats],
    ) -> None:
        """Wrap `forward` and `adjoint`, which take C-ordered float32 arrays and must not change them."""
        self.input_shape, self.output_shape = tuple(input_shape), tuple(output_shape)
        self._forward, self._adjoint = forward, adjoint

    @overload
    def __call__(self, values: OnGpu) -> GpuArray: ...

    @overload
    def __call__(self, values: ArrayLike) -> Floats: ...

    def __call__(self, values: Any) -> Any:
        """Apply the operator to real numbers of `input_shape`.

        Returns a new float32 array of `output_shape`. It is NumPy's, unless `values` has a
        `__cuda_array_interface__`: the result then has one too.
        """
        array = taken(values)
        if array.shape != self.input_shape or array.dtype.kind not in "biuf":
            raise InputError(
                f"This operator takes real numbers of shape {self.input_shape}, "
                f"not {array.dtype} of shape {array.shape}."
            )
        if isinstance(array, np.ndarray):
            return as_floats(self._forward(as_floats(array)))
        cuda_backend(array.gpu.index)  # which checks the GPU at its first use
        result: Any = self._forward(array if self._runs_on_gpu else on_host(array))
        return GpuArray(result if self._runs_on_gpu else uploaded(array.gpu, as_floats(result)))

    @property
    def T(self) -> "Operator":
        """The transpose, which maps arrays of `output_shape` to arrays of `input_shape`."""
        transpose = Operator(self.output_shape, self.input_shape, self._adjoint, self._forward)
        return _also_on_gpu(transpose) if self._runs_on_gpu else transpose

    def as_scipy(self) -> "LinearOperator[np.float32]":
        """The same map on flattened arrays, for SciPy's solvers and its sums and products of operators."""
        return LinearOperator(
            (math.prod(self.output_shape), math.prod(self.input_shape)),
            matvec=lambda x: self(np.reshape(x, self.input_shape)).ravel(),
            rmatvec=lambda y: self.T(np.reshape(y, self.output_shape)).ravel(),
            dtype=np.float32,
        )

    def as_torch(self) -> Callable[[Any], Any]:
        """The same map as a `torch.nn.Module`, which is differentiable and takes any leading batch axes.

        It needs PyTorch. The result has the input's device and type, but the arithmetic is this operator's.
        """
        try:
            from cbct_mbir.api.torch_module import LinearModule
        except ModuleNotFoundError as error:
            if error.name != "torch":
                raise
            raise InputError('as_torch needs PyTorch: pip install "cbct-mbir[torch]".') from error
        return LinearModule(self)

    def __repr__(self) -> str:
        return f"Operator({self.input_shape} to {self.output_shape})"


def _also_on_gpu(operator: Operator) -> Operator:
    """Mark an operator whose functions take our GPU arrays as well as NumPy's."""
    operator._runs_on_gpu = True
    return operator


def _gpu_of(array: object) -> int | None:
    return array.gpu.index if isinstance(array, DeviceArray) else None


def _ops_for(array: object) -> ArrayOps:
    return DeviceArrayOps(array.gpu, GPU_BLOCK) if isinstance(array, DeviceArray) else HOST


def _lengths(shape: Sequence[int], axes: str) -> Shape:
    if np.shape(shape) != (axes.count(",") + 1,) or not all(
        isinstance(n, int | np.integer) and n > 0 for n in shape
    ):
        raise InputError(f"The shape must be whole numbers above zero, as ({axes}), not {shape}.")
    return tuple(map(int, shape))


def _described(
    config: Settings, frame_shape: Sequence[int], views: int | None = None
) -> tuple[Config, Scanner]:
    """Validate a config and build its scanner. Refuses settings that would change the frames.

    Angles given as a step make one full turn, unless the number of views is known.
    """
    rows, columns = _lengths(frame_shape, "rows, columns")
    settings = validate([mapping_layer(config)])
    geometry, scan = settings.geometry, settings.scan
    unapplied = {
        **{f"geometry.{key}": True for key in geometry.auto_keys},
        "geometry.tilt_deg": geometry.tilt_deg != 0,
        **{
            f"scan.{key}": getattr(scan, key) not in (None, 1, (1, 1), "vertical")
            for key in FRAME_CHANGING_KEYS
        },
    }
    if keys := [key for key, is_set in unapplied.items() if is_set]:
        raise InputError(
            f"Operators act on frames as they are, so {keys[0]} cannot apply. Use the frames and the "
            "config that `cbct_mbir.deblur` gives, in which it has been applied."
        )
    views = views or geometry.listed_views
    if views is None and isinstance(geometry.angles_deg, AngleSteps):
        views = (settings.simulation and settings.simulation.views) or geometry.angles_deg.views_in_a_turn
    return settings, geometry.scanner((views or 0, rows, columns))


def _by_blocks(function: Callable[..., Floats]) -> Callable[..., Floats]:
    """Apply a function of frames to a few views of its arguments at a time."""

    def apply(*stacks: Floats) -> Floats:
        _ops_for(stacks[0]).map(function, *stacks, out=(result := np.empty_like(stacks[0])))
        return result

    return apply


def _on_frames(
    shape: Shape, forward: Callable[[Floats], Floats], adjoint: Callable[[Floats], Floats]
) -> Operator:
    return _also_on_gpu(Operator(shape, shape, _by_blocks(forward), _by_blocks(adjoint)))


def projector(config: Settings, frame_shape: Sequence[int], *, backend: str = "auto") -> Operator:
    """The system matrix A, from a volume to its line integrals, averaged over each pixel.

    It uses separable footprints. `frame_shape` is (rows, columns). The grid comes from the config's `volume`,
    and the views from its `geometry`, on any orbit. `backend` is auto, cpu or cuda.
    """
    settings, scanner = _described(config, frame_shape)
    grid = requested_grid(scanner, settings.volume)
    plan = Plan(scanner=scanner, grid=grid)
    chosen = select_backend(backend).projector(plan)

    @cache
    def native(gpu: int | None) -> Projector:
        return chosen if gpu is None else cuda_backend(gpu).projector(plan)

    operator = Operator(
        grid.shape,
        scanner.frames_shape,
        lambda volume: native(_gpu_of(volume)).forward(volume.swapaxes(0, 1).swapaxes(1, 2).copy()),
        lambda frames: native(_gpu_of(frames)).adjoint(frames).swapaxes(1, 2).swapaxes(0, 1),
    )
    return operator if backend == "cpu" else _also_on_gpu(operator)


def blur(config: Settings, frame_shape: Sequence[int]) -> Operator:
    """The blur B = B_d B_s of equation 3: the focal spot's, then the scintillator's, on frames of intensity.

    `frame_shape` is (rows, columns). Frames are continued past their edges, so a uniform one stays uniform.
    """
    settings, scanner = _described(config, frame_shape)
    system = Blur.of(settings.system, scanner)
    if not settings.system.anode:
        both = Filter.of(scanner, system.total)
        return _on_frames(scanner.frames_shape, both.forward, both.adjoint)
    spot, light = source_blur(scanner, system), Filter.of(scanner, system.detector)
    return _on_frames(
        scanner.frames_shape,
        lambda frames: light.forward(spot.forward(frames)),
        lambda frames: spot.adjoint(light.adjoint(frames)),
    )


def weighting(config: Settings, photons: ArrayLike | OnGpu) -> Operator:
    """The weighting W of equation 8: the inverse covariance of deblurred line integrals. It is symmetric.

    `photons` is C'y, the deblurred frames in photons, as [view, row, column]. For line integrals l that is G
    exp(-l), with G the photons in air.
    """
    level = np.array(on_host(taken(photons)), np.float32, order="C")
    if level.ndim != 3 or not level.size or not np.all((level > 0) & np.isfinite(level)):
        raise InputError("`photons` must be [view, row, column], finite and above zero. They are G exp(-l).")
    settings, scanner = _described(config, level.shape[1:], len(level))
    system, mean = Blur.of(settings.system, scanner), float(level.mean(dtype=float))
    weights: Weighting = UncorrelatedWeighting(settings.system.readout_noise_photons, mean)
    if system:
        weights = CorrelatedWeighting(scanner, system, settings.deblur.cutoff, mean)
        fit_inner_solve(weights, level.__getitem__, len(level), EXACT_INNER_TOLERANCE, SINGLE_PROCESS)

    levels: dict[int | None, Floats] = {}  # on each device that has asked

    def apply(frames: Floats) -> Floats:
        if (gpu := _gpu_of(frames)) not in levels:
            levels[gpu] = _ops_for(frames).put(level)
        return _by_blocks(weights.apply)(frames, levels[gpu])

    return _also_on_gpu(Operator(level.shape, level.shape, apply, apply))


def roughness(shape: Sequence[int]) -> Operator:
    """The roughness matrix R of equation 11, for volumes of this shape.

    It is the graph Laplacian of first-order neighbours, and is symmetric. x^T R x is the sum of the squared
    differences between neighbours.
    """

    def apply(volume: Floats) -> Floats:
        gradient = np.zeros_like(volume)
        QuadraticPenalty(1.0, _ops_for(volume)).add_gradient(volume, gradient)
        return gradient

    lengths = _lengths(shape, "z, y, x")
    return _also_on_gpu(Operator(lengths, lengths, apply, apply))
