"""Reading back what `characterize` wrote."""

from pathlib import Path

from cbct_mbir.errors import InputError
from cbct_mbir.io.hdf5 import open_hdf5
from cbct_mbir.io.results import check_format
from cbct_mbir.runtime.arrays import Doubles


def read_detector_mtf(path: Path) -> tuple[Doubles, Doubles]:
    """The frequencies and presampled MTF that `characterize edge` stored for a detector."""
    with open_hdf5(path) as file:
        if (
            not check_format(file.attrs, path)
            or "detector_blur_fwhm_mm" not in file.attrs
            or "mtf" not in file
        ):
            raise InputError(
                f"--detector {path} is not the HDF5 that `characterize edge` wrote for the detector."
            )
        return file["frequency_per_mm"][()], file["mtf"][()]
