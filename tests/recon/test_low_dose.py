"""Where deblurring raises the noise to the size of the signal, the log is no longer linear."""

import re

import numpy as np
import pytest

from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.recon import reconstruct
from tests import oracle
from tests.builders import scan_of


def test_noisy_deblurring_is_warned_of_with_a_threshold_that_removes_the_bias(caplog):
    exact = oracle.Scanner(600.0, 1200.0, (1, 300), (0.14, 0.14), np.arange(180) * 2.0)
    integrals = oracle.line_integrals(exact, [(0, 0, 0, 9, 0.08)])

    def attenuation(air, threshold=0.01):
        caplog.clear()
        scan = scan_of(
            exact,
            oracle.detect(integrals, exact.pixel, 0.34, 0.7, air)[1],
            air,
            system={"detector_blur_fwhm_mm": 0.34, "source_blur_fwhm_mm": 0.7, "readout_noise_photons": 1.9},
            deblur={"threshold": threshold},
            reconstruction={"method": "correlated", "resolution_mm": 0.6},
        )
        return reconstruct(scan, CpuBackend()).volume[0, 110:190, 110:190].mean()

    assert attenuation(1e6) == pytest.approx(0.08, rel=0.01) and not caplog.text
    biased = attenuation(2e3)
    advised = float(re.search(r"deblur.threshold to ([\d.]+)", caplog.text)[1])
    mended = attenuation(2e3, advised)
    assert mended == pytest.approx(0.08, rel=0.01) and not caplog.text
    # The warning is true: the attenuation was too low, by more than is allowed here and than is left.
    assert 0.08 - biased > max(0.01 * 0.08, 3 * abs(mended - 0.08))
    assert attenuation(2e3, "auto") == pytest.approx(0.08, rel=0.01) and "WARNING" not in caplog.text
