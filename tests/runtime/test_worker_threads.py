import threading

import pytest

from cbct_mbir.runtime import threads
from cbct_mbir.runtime.warnings import collected_warnings, warn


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
