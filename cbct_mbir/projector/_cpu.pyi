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
