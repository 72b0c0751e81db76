"""The reasons for which no GPU is used."""

from cbct_mbir.errors import InputError

INSTALL = (
    "Install cbct-mbir with `conda env create -f environment.yml`, which needs only the driver, or with its "
    "`cuda` extra, which needs a CUDA toolkit."
)


class CudaUnavailable(InputError):
    """No GPU can be used. `cause` says why, and `remedy` what to do about it."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(f"CUDA cannot run: {cause}. {remedy}")
        self.cause, self.remedy = cause, remedy


class GpuUnusable(CudaUnavailable):
    """A GPU is present but cannot be used, so falling back to the CPU deserves a warning."""

    @property
    def warning(self) -> str:
        """What a user is told when the CPU takes over."""
        return f"There is a GPU, but the CPU is used: {self.cause}. {self.remedy}"


class GpuWrong(GpuUnusable):
    """A GPU runs, but fails its check against the CPU's results."""


class GpuFull(InputError):
    """A GPU has too little free memory for the work that it was given."""
