from cbct_mbir.runtime.arrays import Array, Floats

def has_avx2() -> bool: ...
def forward(
    geometry: bytes,
    spans: Array,
    directions: Floats,
    volume: Floats,
    frames: Floats,
    threads: int,
    avx2: bool,
    /,
) -> None: ...
def back(
    geometry: bytes,
    spans: Array,
    directions: Floats,
    frames: Floats,
    volume: Floats,
    threads: int,
    avx2: bool,
    fdk: bool,
    /,
) -> None: ...
