"""The measure that judges every estimate, against exact scans and dense algebra."""

from dataclasses import replace

import numpy as np
import pytest

from cbct_mbir.estimate.measure.coarse import Coarsening
from cbct_mbir.estimate.measure.residual import Explainer, size
from cbct_mbir.estimate.measure.verdict import CERTAIN, DOUBTFUL, Question, judge, lead
from cbct_mbir.geometry import Scanner
from tests import oracle


def scanners(shape, views, shift):
    exact = oracle.Scanner(100.0, 220.0, shape, (0.3, 0.25), np.arange(views) * 360 / views, shift)
    geometry = {**exact.config(), "pixel_mm": exact.pixel, "angles_deg": tuple(exact.degrees)}
    return exact, Scanner(shape=shape, **geometry)


@pytest.mark.parametrize("seed", range(4))
def test_a_bead_lands_where_the_coarse_geometry_says(seed):
    rng = np.random.default_rng(seed)
    exact, fine = scanners(tuple(rng.integers((50, 60), (90, 200)).tolist()), 3, rng.uniform(-3, 3, 2))
    place, coarsening = rng.uniform(-0.5, 0.5, 3), Coarsening.of(fine, 1)
    frames = np.array(list(map(coarsening.frame, oracle.line_integrals(exact, [(*place, 0.8, 1)], 2))))
    centroids = (
        np.einsum("vrc,arc->va", frames, np.indices(frames.shape[1:])) / frames.sum(axis=(1, 2))[:, None]
    )
    coarse = coarsening.scanner(fine)
    assert centroids == pytest.approx(coarse.vectors.landings(place[None], coarse.shape)[:, 0], abs=0.01)


def test_the_residual_nears_that_of_dense_least_squares():
    exact, scanner = scanners((1, 20), 24, (0, 0))
    frames = oracle.line_integrals(replace(exact, shift=(0, 0.7)), [(0.3, 0.2, 0, 0.5, 1)]).astype("f4")
    explainer = Explainer(scanner, frames)
    projector, shape = explainer.projector(scanner), explainer.grid.native_shape
    voxels = np.eye(np.prod(shape), dtype="f4").reshape(-1, *shape)
    matrix = np.array([explainer.weighted(projector.forward(voxel)).ravel() for voxel in voxels]).T
    wanted = explainer.weighted(frames).ravel()
    least = size(wanted - matrix @ np.linalg.lstsq(matrix, wanted, 1e-4)[0])
    assert 0.99 * least < size(explainer.solve(projector, frames, 3)[1]) < 1.05 * least


def noise_and_signatures(count):
    return np.random.default_rng(count).standard_normal((count + 1, 64, 6, 40)).astype("f4")


def test_a_finding_grows_from_its_rival_to_its_best_value_with_no_step():
    noise, signature = noise_and_signatures(1)
    sizes = np.linspace(0, 0.4, 41)
    verdicts = [
        judge([Question(signature, 0.0)], noise + np.float32(s) * signature, 0 * noise) for s in sizes
    ]
    steps, best, errors = (
        np.array([getattr(each, name)[0] for each in verdicts]) for name in ("steps", "best", "errors")
    )
    assert best == pytest.approx(sizes, abs=0.03)
    assert not steps[best < DOUBTFUL * errors].any()
    assert steps[best > CERTAIN * errors] == pytest.approx(best[best > CERTAIN * errors])
    assert steps[-1] > 0 and np.diff(steps).max() < 4 * np.diff(sizes).max()


def test_what_a_twin_shows_too_is_no_finding():
    noise, signature = noise_and_signatures(1)
    assert judge([Question(signature, 0.0)], noise + signature, 0 * noise).steps[0] == pytest.approx(
        1, abs=0.03
    )
    assert judge([Question(signature, 0.0)], noise + signature, signature).steps[0] == 0


def test_of_two_that_look_alike_the_guess_gives_way():
    noise, signature, other = noise_and_signatures(2)
    questions = [Question(signature, 0.0, yields=True), Question(signature + other / 100, 0.0)]
    assert judge(questions, noise + signature, 0 * noise).steps == pytest.approx([1, 0], abs=0.03)


def test_a_finding_that_only_some_views_show_is_doubted():
    noise, signature = noise_and_signatures(1)
    few = np.float32(np.arange(len(noise)) < len(noise) // 8)[:, None, None]
    everywhere, in_few = (
        judge([Question(signature, 0.0)], noise + each * signature, 0 * noise) for each in (0.5, 4 * few)
    )
    assert in_few.best == pytest.approx(everywhere.best, abs=0.05)
    assert (everywhere.credences[0], in_few.credences[0]) == (1, 0)


def test_a_lead_is_a_distance_in_errors_and_changes_sign_with_the_order():
    noise, signature = noise_and_signatures(1)
    verdict = judge([Question(signature, 0.0)], noise + signature, 0 * noise)
    assert lead(noise, noise + signature) == pytest.approx(verdict.best[0] / verdict.errors[0], rel=0.1)
    assert lead(noise + signature, noise) == -lead(noise, noise + signature)
