from cbct_mbir.runtime.arrays import Array, Floats

def kernel_names() -> list[str]: ...
def forward(
    geometry: bytes,
    spans: Array,
    views: Floats,
    volume: Floats,
    frames: Floats,
    threads: int,
    kernels: str,
    adds: bool,
    /,
) -> None: ...
def back(
    geometry: bytes,
    spans: Array,
    views: Floats,
    frames: Floats,
    volume: Floats,
    threads: int,
    kernels: str,
    fdk: bool,
    /,
) -> None: ...
def fdk_bundled(
    geometry: bytes,
    spans: Array,
    views: Floats,
    frames: Floats,
    volume: Floats,
    bundle_of_view: Array,
    weights: Floats,
    nodes: Floats,
    dithers: Floats,
    tile: int,
    phases: int,
    threads: int,
    kernels: str,
    /,
) -> None: ...
def divide_by_curvature(
    modes: Floats, across: list[Floats], along: list[Floats], share: float, /
) -> None: ...
def fdk_slice(
    frames: Floats,
    matrices: Floats,
    spans: Array,
    image: Floats,
    repeats_rows: bool,
    threads: int,
    kernels: str,
    /,
) -> None: ...
def warp(
    matrices: Floats,
    source: Floats,
    target: Floats,
    repeats_rows: bool,
    repeats_columns: bool,
    threads: int,
    /,
) -> None: ...
def warp_adjoint(matrices: Floats, source: Floats, target: Floats, threads: int, /) -> None: ...
def add_roughness(planes: Floats, first: int, target: Floats, beta: float, threshold: float, /) -> None: ...
def roughness_along(
    planes: Floats, direction: Floats, first: int, stop: int, step: float, threshold: float, /
) -> list[float]: ...
def add_weighted_roughness(
    planes: Floats, weights: Floats, first: int, target: Floats, beta: float, /
) -> None: ...
def huber_stiffness(planes: Floats, first: int, target: Floats, threshold: float, /) -> None: ...
def huber_along(
    planes: Floats, direction: Floats, first: int, stop: int, step: float, threshold: float, /
) -> list[float]: ...
def is_quick_length(length: int, /) -> bool: ...
def cosine_transform(values: Floats, inverse: bool, threads: int, kernels: str, /) -> None: ...
def add_admm_moves(step: Floats, memory: Array, axis: int, relaxation: float, kernels: str, /) -> None: ...
def add_admm_pulls(
    stiffness: Floats,
    memory: Array,
    total: Floats,
    axis: int,
    weight: float,
    following: float,
    beta: float,
    relaxation: float,
    kernels: str,
    /,
) -> None: ...
def add_convolution(source: Floats, weights: Floats, target: Floats, kernels: str, /) -> None: ...
def add_layer(
    source: Floats, weights: Floats, biases: Floats, target: Floats, rectified: Floats, kernels: str, /
) -> None: ...
def add_correlation(source: Floats, weights: Floats, target: Floats, kernels: str, /) -> None: ...
