from cbct_mbir.runtime.arrays import Array, Floats

def has_avx2() -> bool: ...
def forward(
    geometry: bytes,
    spans: Array,
    views: Floats,
    volume: Floats,
    frames: Floats,
    threads: int,
    avx2: bool,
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
    avx2: bool,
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
