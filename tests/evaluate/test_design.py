"""`evaluate design` against reconstructions of exact scans, with noise of the oracle's own."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
import yaml
from scipy import signal

import cbct_mbir
from cbct_mbir import InputError
from cbct_mbir.design.tasks import DetectionTask
from tests import oracle

METHODS = ("fdk", "wiener-fdk", "correlated", "uncorrelated")


def described(exact, spheres, blurs, photons, volume):
    phantom = [
        {"shape": "ellipsoid", "center_mm": [z, y, x], "size_mm": [2 * r] * 3, "attenuation_per_mm": mu}
        for x, y, z, r, mu in spheres
    ]
    system = {
        "detector_blur_fwhm_mm": blurs[0],
        "source_blur_fwhm_mm": blurs[1],
        "readout_noise_photons": 1.9,
    }
    return {
        "geometry": {**exact.config(), "angles_deg": exact.degrees.tolist()},
        "scan": {"air_level": photons},
        "system": {**system, "photons_per_count": 1},
        "volume": volume,
        "simulation": {"detector_shape": list(exact.shape), "photons": photons, "phantom": phantom},
    }


def designs(config, place, *variations, **options):
    report = cbct_mbir.evaluate.design(config, place, variations=variations or [{}], **options)
    return report.summary["designs"]


def as_predicted(config, design, **more):
    settings = {"method": design["method"], "beta": design["beta"], "tolerance": 1e-3, **more}
    return config | {"reconstruction": settings, "deblur": {"threshold": design["deblur_threshold"]}}


@pytest.mark.parametrize(
    ("method", "rows", "arc"),
    [*((method, 1, arc) for method, arc in zip(METHODS, (220, 360, 220, 360), strict=True))]
    + [(method, 26, 360) for method in METHODS],
)
def test_width_and_variance_are_those_of_a_reconstruction_off_the_axis(method, rows, arc):
    rng = np.random.default_rng([METHODS.index(method), rows])
    height, turn, magnification = 6.0 * (rows > 1), rng.uniform(0, 6.3), rng.uniform(1.4, 2.4)
    pitch, (x, y) = 0.3 * magnification, 6 * np.array([np.cos(turn), np.sin(turn)])
    exact = oracle.Scanner(
        80.0, 80 * magnification, (rows, 112), (pitch, pitch), np.arange(0, arc, 3.0), (height / 0.3, 0)
    )
    spheres, blurs = [(0, 0, height, 15, 0.05), (x, y, height, 4, 0.01)], pitch * rng.uniform(0.3, 1.8, 2)
    volume = {"shape": [min(rows, 3), 56, 56], "voxel_mm": 0.3, "center_mm": [height, y, x]}
    config, place = described(exact, spheres, blurs, 2e5, volume), (height, y, x)
    (design,) = designs(
        config, place, {"reconstruction": {"method": method, "resolution_mm": rng.uniform(0.5, 0.8)}}
    )

    integrals, job = oracle.line_integrals(exact, spheres, 2), as_predicted(config, design)
    draws = [
        oracle.detect(integrals, exact.pixel, *blurs, 2e5, seed=seed) for seed in range(1 if rows > 1 else 3)
    ]
    sharp = cbct_mbir.reconstruct(draws[0][0], job)
    noise = [(cbct_mbir.reconstruct(noisy, job).values - sharp.values)[:, 14:42, 14:42] for _, noisy in draws]
    assert design["fwhm_mm"] == pytest.approx(
        cbct_mbir.evaluate.edge(sharp, place, 4).summary["fwhm_mm"], rel=0.08
    )
    assert design["variance"] == pytest.approx(np.var(noise), rel=0.25)


FAN = oracle.Scanner(150.0, 300.0, (1, 100), (0.5, 0.5), np.arange(0, 360, 3.0))
BODY, PLACE = [(0.6, -0.4, 0, 9.5, 0.04)], (0, 1, -2)
PLAIN = described(FAN, BODY, (0.5, 0.7), 1e5, {"shape": [1, 96, 96], "voxel_mm": 0.25})


def test_detectability_ranks_designs_as_noisy_scans_do():
    """An observer lays the mean image of the sphere over every nearby place in images of noise."""
    found, measured = [], []
    for method, blurs, photons in [
        ("fdk", (0.3, 1.6), 1e5),
        ("correlated", (0.9, 0.4), 3e4),
        ("uncorrelated", (0.4, 0.4), 1e5),
        ("wiener-fdk", (0.5, 1.1), 4e5),
    ]:
        config = described(FAN, BODY, blurs, photons, PLAIN["volume"])
        (design,) = designs(config, (0, 0, 0), {"reconstruction": {"method": method}}, size_mm=0.6)
        job = as_predicted(config, design)
        absent, present = (
            oracle.line_integrals(FAN, BODY + more, 8) for more in ([], [(0.07, 0.11, 0, 0.3, 0.01)])
        )
        without, with_it = (
            cbct_mbir.reconstruct(oracle.detect(each, FAN.pixel, *blurs, photons)[0], job).values[0]
            for each in (absent, present)
        )
        template, scores = (with_it - without)[40:56, 40:56].astype(float), []
        for seed in range(8):
            noise = (
                cbct_mbir.reconstruct(
                    oracle.detect(absent, FAN.pixel, *blurs, photons, seed=seed)[1], job
                ).values[0]
                - without
            )
            scores.append(signal.correlate(noise[24:72, 24:72], template, "valid"))
        found.append(design["detectability"])
        measured.append(np.sum(template**2) / np.std(scores))
    assert found == pytest.approx(measured, rel=0.12)
    assert np.argsort(found).tolist() == np.argsort(measured).tolist()


@pytest.mark.parametrize("kind", ["sphere", "line-pair"])
@pytest.mark.parametrize("is_flat", [True, False])
def test_a_tasks_spectrum_is_the_transform_of_its_picture(kind, is_flat):
    step, size = 0.02, 0.4
    axis = (np.arange(110) - 54.5) * step
    z, y, x = np.ix_([0.0] if is_flat else axis, axis, axis)
    bars = (abs(abs(x) - size) < size / 2) - 2 / 3 * (abs(x) < 1.5 * size)
    picture = x**2 + y**2 + z**2 < size**2 / 4 if kind == "sphere" else bars * (abs(y) < 1) * (abs(z) < 1)
    frequencies = np.random.default_rng(0).uniform(-1, 1, (3, 6)) * [[0.4 * (not is_flat)], [0.4], [2]]
    waves = [np.sum(picture * np.cos(2 * np.pi * (fz * z + fy * y + fx * x))) for fz, fy, fx in frequencies.T]
    right = 0.01 * np.array(waves) * step ** (3 - is_flat)
    found = DetectionTask(kind=kind, size_mm=size, contrast_per_mm=0.01).spectrum(
        frequencies, is_flat=is_flat
    )
    np.testing.assert_allclose(found, right, atol=0.02 * abs(right).max())


@pytest.mark.parametrize("method", METHODS[1:])
def test_the_strength_is_the_best_or_that_of_a_variance(method):
    config, task = PLAIN | {"reconstruction": {"method": method}}, {"task": "line-pair", "size_mm": 0.4}
    (best,) = designs(config, PLACE, **task)
    others = designs(
        config, PLACE, *({"reconstruction": {"beta": f * best["beta"]}} for f in (0.5, 2)), **task
    )
    assert best["detectability"] > max(other["detectability"] for other in others)
    (matched,) = designs(config, PLACE, variance=others[0]["variance"], **task)
    assert matched["beta"] == pytest.approx(others[0]["beta"], rel=0.01)


def test_photons_count_alike_however_they_are_lost():
    halved = [{"simulation": {key: value}} for key, value in (("photons", 5e4), ("detector_efficiency", 0.5))]
    whole, fewer, thinner, sparser = designs(
        PLAIN | {"reconstruction": {"method": "fdk"}}, PLACE, {}, *halved, {"scan": {"view_step": 2}}
    )
    assert thinner | {"settings": 0} == fewer | {"settings": 0}
    assert [fewer["variance"], sparser["variance"]] == pytest.approx([2 * whole["variance"]] * 2, rel=0.01)
    frames = [
        cbct_mbir.simulate_scan(PLAIN | {"simulation": PLAIN["simulation"] | each["simulation"]})
        for each in halved
    ]
    np.testing.assert_array_equal(frames[0].frames, frames[1].frames)
    assert frames[0].config["scan"] == frames[1].config["scan"]


@pytest.mark.parametrize(
    ("simulation", "scan", "system"),
    [
        ({"scatter": 1.0}, {"scatter": 1.0}, {}),
        ({"spectrum": {"kvp": 50}}, {"spectrum": {"kvp": 50, "aluminium_mm": 2.5}}, {}),
        ({}, {"binning": 2}, {"detector_blur_fwhm_mm": 0}),
        ({}, {}, {"extended_source": True, "source_blur_fwhm_mm": 1.5}),
    ],
    ids=["scatter", "spectrum", "binning", "extended source"],
)
def test_it_follows_what_simulate_makes(simulation, scan, system):
    geometry = {
        "source_to_axis_mm": 40,
        "source_to_detector_mm": 60,
        "pixel_mm": 0.375,
        "angles_deg": {"step": 2},
    }
    config, place = (
        described(FAN, [(0, 0, 0, 11.5, 0.04), (-5, 1, 0, 2.5, 0.01)], (0.4, 0.5), 1e5, {"voxel_mm": 0.2}),
        (0, 1, -5),
    )
    config |= {"geometry": geometry, "reconstruction": {"method": "fdk"}, "system": config["system"] | system}
    config["simulation"] |= simulation | {"views": 120}
    (design,) = designs(config, place, {"scan": scan})
    sharp, *noisy = (
        cbct_mbir.reconstruct(
            cbct_mbir.simulate_scan(
                config | {"simulation": config["simulation"] | {"noise": n > 0, "seed": n}}
            ),
            {"scan": scan},
        )
        for n in range(4)
    )
    noises = [
        cbct_mbir.evaluate.noise(replace(each, values=each.values - sharp.values), place, 3) for each in noisy
    ]
    assert design["fwhm_mm"] == pytest.approx(
        cbct_mbir.evaluate.edge(sharp, place, 2.5).summary["fwhm_mm"], rel=0.08
    )
    assert design["variance"] == pytest.approx(
        np.mean([each.summary["variance"] for each in noises]), rel=0.25
    )


def test_the_command_varies_keys_apart_and_together(drawing_cli, tmp_path):
    (job := tmp_path / "job.yaml").write_text(yaml.safe_dump(PLAIN))
    keys = "system.detector_blur_fwhm_mm", "simulation.detector_efficiency", "reconstruction.method"
    varied = ["--vary", f"{keys[0]},{keys[1]}=[0.2,0.3],[0.6,0.9]", "--vary", f"{keys[2]}=fdk,correlated"]
    summary = drawing_cli.summary(
        "evaluate", "design", "-c", job, "--center-mm", *PLACE, *varied, "-o", tmp_path / "d.h5"
    )
    assert [tuple(map(design["settings"].get, keys)) for design in summary["designs"]] == [
        (*panel, method) for panel in ((0.2, 0.3), (0.6, 0.9)) for method in ("fdk", "correlated")
    ]
    assert summary["best"] == np.argmax([design["detectability"] for design in summary["designs"]])
    with h5py.File(tmp_path / "d.h5") as file:
        frequency, mtf, power = (file[name][3] for name in ("frequency_per_mm", "mtf", "nps"))
    assert mtf[0] == pytest.approx(1, abs=0.01)
    ring_areas = 2 * np.pi * frequency * (frequency[1] - frequency[0])
    assert power @ ring_areas == pytest.approx(summary["designs"][3]["variance"], rel=0.02)
    assert (tmp_path / "d.png").stat().st_size > 10_000
    uneven = ["--vary", f"{keys[0]},{keys[1]}=0.2,0.3"]
    assert "list of 2 values" in drawing_cli.refusal(
        "evaluate", "design", "-c", job, "--center-mm", *PLACE, *uneven
    )


@pytest.mark.parametrize(
    ("changes", "options", "cause"),
    [
        ({"reconstruction": {"method": "one-stage"}}, {}, "are predicted"),
        ({"reconstruction": {"penalty": "huber"}}, {}, "quadratic penalty"),
        ({"reconstruction": {"beta": 1}}, {"variance": 1e-7}, "sets the strength"),
        ({"geometry": {"feed_mm_per_turn": 5}, "simulation": {"detector_shape": [8, 100]}}, {}, "helix"),
        ({"simulation": {"detector_shape": [1, 12]}}, {}, "outside the field of view"),
        ({"system": {"detector_blur_fwhm_mm": "auto"}}, {}, "Give a number"),
        ({"volume": {"voxel_mm": 9}}, {}, "too many pixels"),
        ({"system": {"focal_spot_fwhm_mm": 1, "source_blur_fwhm_mm": 1}}, {}, "only one"),
        ({}, {"task": "star"}, "sphere or line-pair"),
        ({}, {"size_mm": 0}, "above zero"),
    ],
)
def test_what_cannot_be_predicted_is_refused(changes, options, cause):
    with pytest.raises(InputError, match=cause):
        designs(PLAIN, PLACE, changes, **options)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({}, None),
        ({"simulation": {"photons": 20}}, "so few photons"),
        ({"deblur": {"max_line_integral": 0.5}}, "clipped"),
        ({"scan": {"views": [0, 30]}}, "is missing"),
    ],
)
def test_a_prediction_that_does_not_hold_is_a_warning(changes, cause):
    warnings = cbct_mbir.evaluate.design(PLAIN, PLACE, variations=[changes]).summary["warnings"]
    assert [cause in text for text in warnings] == [True] * bool(cause)
