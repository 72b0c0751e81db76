import threading

import pytest

from cbct_mbir.geometry import Grid
from cbct_mbir.recon.analytic.truncation import NO_TRUNCATION
from cbct_mbir.recon.deblur import thresholded_restoration
from cbct_mbir.recon.learned.places import training_places
from cbct_mbir.recon.learned.samples import take_samples
from cbct_mbir.recon.measurements import read_measurements
from cbct_mbir.recon.tuning.frame_noise import FrameNoise
from cbct_mbir.runtime import threads
from cbct_mbir.runtime.communicator import SINGLE_PROCESS
from cbct_mbir.runtime.warnings import collected_warnings, warn
from tests.builders import relative_error, scan_of
from tests.scans import EXACT, small_frames


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setattr(threads, "_threads", 3)


def test_results_keep_their_order_when_a_later_item_ends_first():
    second_done = threading.Event()

    def work(item):
        if item == 0:
            assert second_done.wait(60)
        second_done.set()
        return item

    assert list(threads.map_in_order(work, range(20), 3)) == list(range(20))


def test_only_a_few_items_are_taken_ahead_and_none_is_at_work_after_an_error():
    started, ended = [], []

    def work(item):
        started.append(item)
        if item == 4:
            raise ValueError("the fifth")
        ended.append(item)

    with pytest.raises(ValueError, match="the fifth"):
        list(threads.map_in_order(work, range(100), 3))
    assert max(started) <= 7 and sorted([*ended, 4]) == sorted(started)


def test_work_within_a_thread_stays_in_that_thread():
    def work(_):
        return set(threads.map_items(lambda _: threading.get_ident(), range(5))) == {threading.get_ident()}

    assert all(threads.map_items(work, range(6)))
    assert threads.thread_count() == 3


def test_a_warning_from_any_thread_counts_for_the_job():
    with collected_warnings() as warnings:
        threads.map_items(warn, ["one", "two"])
        list(threads.map_in_order(warn, ["three"], 3))
        threads.map_blocks(lambda part: warn("block %d", part.start), (2, threads.BLOCK_ELEMENTS))
    assert sorted(warnings) == ["block 0", "block 1", "one", "three", "two"]


def test_what_is_read_through_a_deblurring_does_not_depend_on_its_blocks_or_their_order(monkeypatch):
    blur = {"detector_blur_fwhm_mm": 0.7, "source_blur_fwhm_mm": 0.9}
    sections = {"system": blur, "deblur": {"threshold": 0.05}, "reconstruction": {"method": "correlated"}}
    scan = scan_of(EXACT, small_frames(), 3e4, **sections)
    places = training_places(scan, Grid(shape=(8, 20, 20), voxel_mm=(0.5, 0.5, 0.5)))
    restoration = thresholded_restoration(scan.blur, 0.05)

    def read():
        measured = read_measurements(scan, slice(4, 12), SINGLE_PROCESS)
        (sample,) = take_samples(scan, restoration, NO_TRUNCATION, FrameNoise(1, 0), places)
        return measured.checksum, measured.readings.photons, sample.volume, sample.draws[0]

    def backwards(work, shape):
        return [work(slice(view, view + 1)) for view in reversed(range(shape[0]))]

    checksum, *arrays = read()
    monkeypatch.setattr("cbct_mbir.recon.deblur.map_blocks", backwards)
    again, *others = read()
    assert again == checksum
    assert all(relative_error(*pair) < 1e-4 for pair in zip(others, arrays, strict=True))
