"""Damaged and truncated files give a result or a clean refusal, within bounded memory."""

import os
import re
import tracemalloc
from contextlib import suppress

import nrrd
import numpy as np
import pytest
from PIL import Image
from scipy.io import savemat

import cbct_mbir
from cbct_mbir.errors import InputError
from cbct_mbir.io.scans import open_scan
from cbct_mbir.io.writers import read_volume
from tests import vendors
from tests.stacks import write_dicom, write_mat73

STACK = np.arange(3 * 4 * 5, dtype="u2").reshape(3, 4, 5)
VOLUME = cbct_mbir.Volume(values=STACK[:2] / 1e3, voxel_mm=(1, 1, 1), origin_mm=(0, 0, 0))
TRIES, MOST_BYTES = int(os.environ.get("DAMAGE_TRIES", 30)), 64 << 20


def damaged(data, rng):
    """Cut short; or with some bytes, a binary number or a written number changed."""
    place, kind = int(len(data) * rng.random() ** 2), rng.integers(4)
    numbers = list(re.finditer(rb"\d+", data))
    if kind == 0:
        return data[:place]
    if kind == 1 and numbers:
        found = numbers[rng.integers(len(numbers))]
        word = rng.choice([b"0", b"-1", b"nan", b"1e308", b"99999", b"9" * 12, b""])
        return data[: found.start()] + word + data[found.end() :]
    new = (
        rng.bytes(4)
        if kind == 2
        else rng.choice([b"\xff\xff\xff\x7f", b"\xff\xff\xff\xff", b"\x01\x01\x01\x01"])
    )
    return data[: place // 4 * 4] + new + data[place // 4 * 4 + 4 :]


def read_scan(path):
    with open_scan(path) as source:
        for view in (0, source.raw.shape[0] - 1):
            assert source.raw.read(slice(view, view + 1)).shape == (1, *source.raw.shape[1:])


def assert_survives(victim, read):
    whole, rng, refused = victim.read_bytes(), np.random.default_rng(0), TRIES
    read()
    tracemalloc.start()
    try:
        for _ in range(TRIES):
            victim.write_bytes(damaged(whole, rng))
            with suppress(InputError):
                read()
                refused -= 1
        assert tracemalloc.get_traced_memory()[1] < MOST_BYTES
    finally:
        tracemalloc.stop()
    assert refused


@pytest.mark.parametrize(
    ("write", "victim"),
    [
        (vendors.bruker, "*1_.log"),
        (vendors.bruker, "*.csv"),
        (vendors.waygate, "*.pca"),
        (vendors.waygate, "*.pcp"),
        (vendors.tescan, "*.txt"),
        (vendors.flexray, "*.txt"),
        (vendors.helsinki, "*.txt"),
        (vendors.zeiss, "*.txrm"),
    ],
)
def test_vendors_files(tmp_path, monkeypatch, write, victim):
    few = vendors.write_frames
    monkeypatch.setattr(vendors.Exposure, "frames", np.ones((105, *vendors.SHAPE)))
    monkeypatch.setattr(
        vendors, "write_frames", lambda folder, form, frames, first=0: few(folder, form, frames[:9], first)
    )
    write(tmp_path)
    assert_survives(next(tmp_path.glob(victim)), lambda: read_scan(tmp_path))


STACKS = {
    "a.npy": lambda path: np.save(path, STACK),
    "a.mat": lambda path: savemat(path, {"ct": {"proj": STACK, "angles": [0, 1, 2]}}),
    "packed.mat": lambda path: savemat(path, {"proj": STACK}, do_compression=True),
    "73.mat": lambda path: write_mat73(path, proj=STACK),
    "a.nrrd": lambda path: nrrd.write(str(path), STACK, {"spacings": [2, 2, 1]}),
    "a.dcm": lambda path: write_dicom(path, STACK, PositionerPrimaryAngleIncrement=10),
    "a.bmp": lambda path: Image.fromarray(STACK[0].astype("u1")).save(path),
}


@pytest.mark.parametrize("name", STACKS)
def test_stacks(tmp_path, name):
    STACKS[name](tmp_path / name)
    assert_survives(tmp_path / name, lambda: read_scan(tmp_path / name))


@pytest.mark.parametrize(
    ("name", "form", "victim"),
    [
        ("v.nrrd", None, ""),
        ("v.mha", None, ""),
        ("v", "tiff-slices", "volume.json"),
        ("v", "dicom", "slice_0000.dcm"),
    ],
)
def test_volumes(tmp_path, name, form, victim):
    cbct_mbir.write_volume(tmp_path / name, VOLUME, format=form)
    assert_survives(tmp_path / name / victim, lambda: read_volume(tmp_path / name))
