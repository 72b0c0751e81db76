"""Writers of the small scan in formats that other programs make."""

import h5py
import numpy as np
from pydicom import Dataset, FileMetaDataset, uid


def write_mat73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.update({name: np.transpose(values) for name, values in variables.items()})
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def write_dicom(path, frames, photometric="MONOCHROME2", **tags):
    dataset = Dataset()
    dataset.file_meta = FileMetaDataset()
    dataset.SOPClassUID, dataset.SeriesInstanceUID = uid.XRayAngiographicImageStorage, "1.2.3"
    dataset.set_pixel_data(np.ascontiguousarray(frames, "u2"), photometric, 16, generate_instance_uid=False)
    dataset.update(
        {
            "SOPInstanceUID": "1.2.3.4",
            "DistanceSourceToPatient": 100,
            "DistanceSourceToDetector": 200,
            "ImagerPixelSpacing": [1, 1],
            **tags,
        }
    )
    dataset.save_as(path, enforce_file_format=True)
