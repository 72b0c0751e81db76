from collections import Counter
from dataclasses import replace

import pytest

from cbct_mbir.io.scans import opening


@pytest.fixture
def forbid_estimates(monkeypatch):
    """A function after which any estimate, and the survey of the frames, fails the test."""

    def fail(*_, **__):
        pytest.fail("something was estimated again")

    def forbid():
        for name in (
            "sample.find_defects",
            "geometry.proposals.estimate_alignment",
            "geometry.steadiness.hints",
            "geometry.alignment.CoarseScan",
            "blur.detector.noise_from_scan",
            "blur.focal_spot.SourceBlurEstimate",
            "rings.gains.GainErrors",
            "shading.hardening_and_scatter.ShadingEstimate",
            "shading.hardening_and_scatter.ratio_cells",
        ):
            monkeypatch.setattr(f"cbct_mbir.estimate.{name}", fail)

    return forbid


@pytest.fixture
def reads(monkeypatch):
    """How often each view has been read. Like a compressed image's, its rows cannot be read apart."""
    counts, reoriented = Counter(), opening._reoriented

    def counted(*arguments):
        raw = reoriented(*arguments)

        def read(views):
            counts.update(range(raw.shape[0])[views])
            return raw.read(views)

        return replace(raw, read=read)

    monkeypatch.setattr(opening, "_reoriented", counted)
    return counts
