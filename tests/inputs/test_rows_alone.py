"""A few rows of a folder's frames are the same however they are read."""

import weakref
from contextlib import ExitStack
from unittest import mock

import numpy as np
import pytest
import tifffile

from cbct_mbir.correct.reader import FrameReader
from cbct_mbir.errors import InputError
from cbct_mbir.io.scans import folder
from cbct_mbir.runtime.rows import only_rows
from cbct_mbir.settings import ScanSettings

PLAIN = {
    "plain": {},
    "big-endian": {"byteorder": ">"},
    "in strips": {"rowsperstrip": 7},
    "BigTIFF": {"bigtiff": True},
}
OTHERS = {
    "compressed": {"compression": "zlib"},
    "tiled": {"tile": (16, 16)},
    "upside down": {"extratags": [(274, "H", 1, 4, True)]},
    "calibrated": {"imagej": True, "metadata": {"cf": 0, "c0": -100.0, "c1": 2.0}},
}


def opened(path, frames, **options):
    for view, frame in enumerate(frames):
        tifffile.imwrite(path / f"view{view}.tif", frame, **options)
    return folder.read_folder(path, ScanSettings(), ExitStack())


@pytest.mark.parametrize("kind", PLAIN | OTHERS)
def test_rows_are_those_of_the_whole_frame_and_a_plain_file_is_not_read_whole(tmp_path, kind):
    frames = np.random.default_rng(0).integers(0, 60000, (9, 48, 64), np.uint16)
    raw = opened(tmp_path, frames, **(PLAIN | OTHERS)[kind])
    whole = raw.read(slice(None))
    with mock.patch.object(folder, "read_image", wraps=folder.read_image) as read_whole:
        rows = only_rows(raw.read, slice(5, 19))(slice(2, 7))
    assert rows.dtype == whole.dtype and np.array_equal(rows, whole[2:7, 5:19])
    assert read_whole.called == (kind in OTHERS)
    assert np.array_equal(whole, frames) == (kind not in ("upside down", "calibrated"))


def test_a_frame_of_another_size_or_cut_short_is_refused(tmp_path):
    raw = opened(tmp_path, np.ones((9, 48, 64), np.uint16))
    tifffile.imwrite(tmp_path / "view3.tif", np.ones((50, 64), np.uint16))
    (tmp_path / "view4.tif").write_bytes((tmp_path / "view4.tif").read_bytes()[:3000])
    for view, cause in ((3, "has shape"), (4, "damaged or incomplete")):
        with pytest.raises(InputError, match=f"view{view}.tif.*{cause}"):
            only_rows(raw.read, slice(30, 40))(slice(view, view + 1))


def test_a_reader_and_its_cached_frames_go_as_soon_as_it_is_dropped(tmp_path):
    reader = FrameReader(opened(tmp_path, np.ones((9, 48, 64), np.uint16)), ScanSettings())
    frame = weakref.ref(reader.stored(0))
    assert frame() is not None
    del reader
    assert frame() is None
