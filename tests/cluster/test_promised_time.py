"""What the promised time counts. The machine's rates are fixed here, so that nothing is timed."""

import numpy as np
import pytest

from cbct_mbir.jobs import promise
from cbct_mbir.jobs.plan import Planner
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.recon.duration import Rates
from cbct_mbir.scan import RawScan
from cbct_mbir.settings import Config

RATES = Rates(3e-10, 3e-10, 4e-10, 4e-9, 4e-9, 0.0, cube_side=128)


@pytest.fixture
def promised(monkeypatch):
    monkeypatch.setattr(Rates, "measured", lambda *_: RATES)
    monkeypatch.setattr(promise, "_seconds_a_value", lambda: 5e-9)
    monkeypatch.setattr(promise, "_seconds_to_read", lambda _: 0.0)

    def plan(shape, arc=360.0, **settings):
        raw = RawScan(name="scan", shape=shape, read=None, angles_deg=np.arange(shape[0]) * arc / shape[0])
        geometry = {"source_to_axis_mm": 600, "source_to_detector_mm": 1200, "pixel_mm": 0.2}
        planner = Planner.of(raw, Config(geometry=geometry, reconstruction=settings))
        return promise.promised(planner, planner.slabs(), CpuBackend())

    return plan


def test_auto_adds_its_estimates_and_hubers_iterations(promised):
    default, paper = (promised((360, 128, 256), **each) for each in ({}, {"penalty": "quadratic"}))
    assert default["seconds_without_auto"] == paper["seconds_without_auto"]
    assert default["estimated_seconds"] > 1.5 * paper["estimated_seconds"]
    assert paper["estimated_seconds"] > paper["seconds_without_auto"]
    assert default["more_seconds_if_it_moved"] > 0


def test_the_time_follows_what_the_cpu_can_skip_or_share(promised):
    def seconds(*arguments, **settings):
        return promised(*arguments, **settings)["seconds_without_auto"]

    large = (1440, 128, 1024)
    assert seconds(large, method="fdk") < 0.6 * seconds(large, method="fdk", bundle_views=False)
    assert seconds((360, 128, 256), 200.0) > 1.1 * seconds((360, 128, 256))
    # One row fills no vector, so it costs far more than its share of many.
    assert seconds((720, 1, 1000)) > 5 * seconds((720, 128, 1000)) / 128
