"""Volumes as a DICOM CT series, in Hounsfield units."""

import logging
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.io.formats.dicom import (
    DicomFrame,
    is_dicom,
    is_slice,
    number,
    numbers,
    one_series,
    read_pixels,
    reading_dicom,
)
from cbct_mbir.io.formats.placed import PlacedImage
from cbct_mbir.io.volumes.encoding import Capacity, Encoding
from cbct_mbir.io.volumes.folders import atomic_folder, slice_names
from cbct_mbir.io.volumes.lps import SIGNS, as_volume
from cbct_mbir.io.volumes.volume import StoredVolume, read_notes
from cbct_mbir.runtime.lazy_volume import LazyVolume
from cbct_mbir.settings.output import WATER_PER_MM
from cbct_mbir.settings.reconstruction import LEARNED_CAUTION, method_name
from cbct_mbir.version import product_version

log = logging.getLogger(__name__)

CAPACITY = Capacity(bits=(16,), units=("hu",), shows_window=True, keeps_all_hu=True)
PRIVATE_GROUP, CREATOR = 0x0071, "cbct-mbir"
WATER, RECORD = 0x01, 0x02  # elements of the private block
# The standard wants these present, and lets them be empty.
UNKNOWN = (
    "PatientBirthDate", "PatientSex", "ReferringPhysicianName", "AccessionNumber", "PatientPosition",
    "PositionReferenceIndicator", "KVP", "AcquisitionNumber", "Laterality",
)  # fmt: skip


def _decimals(*values: float) -> list[str]:
    return [f"{value:.9g}" for value in values]  # within the 16 characters of a decimal string


def _series(volume: StoredVolume, name: str) -> Any:
    """A DICOM dataset with the tags that every slice shares."""
    from pydicom import Dataset, FileMetaDataset, uid

    now, (dz, dy, dx), encoding = datetime.now(), volume.grid.voxel_mm, volume.encoding
    assert encoding.window_per_mm
    low, high = map(encoding.in_units, encoding.window_per_mm)
    label = "".join(each if each.isprintable() and each not in "\\^=" else "_" for each in name)
    label = label.encode()[:62].decode(errors="ignore")
    series: Any = Dataset()
    series.file_meta = FileMetaDataset()
    series.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    series.update(dict.fromkeys(UNKNOWN))
    series.update(
        {
            f"{kind}UID": uid.generate_uid(None)
            for kind in ("StudyInstance", "SeriesInstance", "FrameOfReference")
        }
    )
    series.update(
        {
            "SpecificCharacterSet": "ISO_IR 192",
            "SOPClassUID": uid.CTImageStorage,
            "ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"],
            "Modality": "CT",
            "Manufacturer": CREATOR,
            "SoftwareVersions": product_version(),
            "PatientName": f"{label}^",
            "PatientID": label,
            "StudyID": "1",
            "StudyDate": f"{now:%Y%m%d}",
            "StudyTime": f"{now:%H%M%S}",
            "SeriesNumber": 1,
            "ImagesInAcquisition": volume.grid.shape[0],
            "SeriesDescription": f"{CREATOR} {method_name(volume.summary)}".strip(),
            "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
            "PixelSpacing": _decimals(dy, dx),
            "SliceThickness": _decimals(dz),
            "SamplesPerPixel": 1,
            "PhotometricInterpretation": "MONOCHROME2",
            "Rows": volume.grid.shape[1],
            "Columns": volume.grid.shape[2],
            "BitsAllocated": 16,
            "BitsStored": 16,
            "HighBit": 15,
            "PixelRepresentation": 1,
            "RescaleIntercept": 0,
            "RescaleSlope": _decimals(encoding.slope),
            "RescaleType": "HU",
            "WindowCenter": _decimals((low + high) / 2),
            "WindowWidth": _decimals(max(high - low, 1)),
        }
    )
    if volume.summary.get("learned"):
        series.ImageType[0] = "DERIVED"
        series.DerivationDescription = series.ImageComments = LEARNED_CAUTION
    return series


def write(path: Path, volume: StoredVolume) -> None:
    """Write a DICOM series, a file for each slice.

    The first slice carries the record. The rescale slope is 1 HU, or the least whole number that fits every
    voxel into 16 bits.
    """
    from pydicom.uid import generate_uid

    grid, dataset = volume.grid, _series(volume, path.resolve().name)
    private = dataset.private_block(PRIVATE_GROUP, CREATOR, create=True)
    private.add_new(WATER, "FD", volume.encoding.water_per_mm)
    private.add_new(RECORD, "UT", replace(volume, encoding=Encoding()).notes())  # the tags hold the scale
    # Many viewers assume that rows and columns run along L and P, so the slices are turned by 180 degrees.
    corner = (
        SIGNS
        * (np.array(grid.origin_mm) + np.multiply(grid.voxel_mm, np.subtract(grid.shape, 1)) * [0, 1, 1])[
            ::-1
        ]
    )
    with atomic_folder(path) as folder:
        for index, (name, plane) in enumerate(
            zip(slice_names(grid.shape[0], ".dcm"), volume.stored_slices(), strict=True)
        ):
            height = corner[2] + index * grid.voxel_mm[0]
            dataset.SOPInstanceUID, dataset.InstanceNumber = generate_uid(None), index + 1
            dataset.ImagePositionPatient = _decimals(corner[0], corner[1], height)
            dataset.SliceLocation = _decimals(height)
            dataset.add_new("PixelData", "OW", plane[::-1, ::-1].tobytes())
            dataset.save_as(folder / name, enforce_file_format=True)
            dataset.pop(private.get_tag(RECORD), None)


def _private(header: Any, element: int) -> Any:
    try:
        return header.private_block(PRIVATE_GROUP, CREATOR)[element].value
    except KeyError:
        return None


def _water_of(header: Any, path: Path) -> float:
    if isinstance(water := _private(header, WATER), float):
        return water
    log.info("%s does not state the attenuation of water. It is taken as %g /mm.", path, WATER_PER_MM)
    return WATER_PER_MM


def read(path: Path) -> StoredVolume:
    """Read any CT series of evenly spaced slices, a file for each, and convert it to 1/mm."""
    slices = one_series(sorted(filter(is_dicom, path.iterdir())), path)
    with reading_dicom(path):
        if not all(is_slice(header) and number(header, "NumberOfFrames", 1) == 1 for _, header in slices):
            raise InputError(f"{path} is not a CT series with a file for each slice. Is it a scan?")
        across, down = numbers(slices[0][1], "ImageOrientationPatient").reshape(2, 3)
        normal = np.cross(across, down)
        slices.sort(key=lambda each: float(numbers(each[1], "ImagePositionPatient") @ normal))
        places, first = (
            np.array([numbers(header, "ImagePositionPatient") for _, header in slices]),
            slices[0][1],
        )
        gaps = len(slices) - 1
        spacing = (
            float((places[-1] - places[0]) @ normal) / gaps if gaps else number(first, "SliceThickness", 1)
        )
        if not np.allclose(np.diff(places, axis=0), spacing * normal, rtol=0, atol=0.02 * spacing):
            raise InputError(
                f"The slices in {path} are not evenly stacked. Is one missing, or the gantry tilted?"
            )
        if len(slices) < (count := number(first, "ImagesInAcquisition")) and _private(first, WATER):
            raise InputError(f"{path} was written with {count:g} slices, and some are missing.")
        water = _water_of(first, path)
        shape = (len(slices), int(first.Rows), int(first.Columns))

        def read_slice(index: int) -> Any:
            with reading_dicom(path):
                return np.broadcast_to(
                    water * (read_pixels(DicomFrame(*slices[index])) / 1000 + 1), shape[1:]
                )

        read_slice(0)
        image = PlacedImage(
            values=np.broadcast_to(0, shape),
            spacing=np.array([*numbers(first, "PixelSpacing")[::-1], spacing]),
            origin=places[0],
            directions=np.array([across, down, normal]),
            header={},
        )
        record = read_notes(str(_private(first, RECORD)), path)
    was_assumed = record and water == WATER_PER_MM  # unless the config states it
    volume = as_volume(image, path, record, LazyVolume.of_slices(shape, read_slice))
    return replace(volume, water_per_mm=None if was_assumed else water)
