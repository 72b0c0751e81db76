"""What the learned methods make of random textured objects, against their exact truth."""

from functools import cache

import numpy as np
import pytest
from scipy import ndimage

import cbct_mbir
from cbct_mbir.recon.learned import fdk, places, training
from cbct_mbir.runtime import threads
from tests import orbits
from tests.builders import relative_error, voxelised
from tests.discs import Discs
from tests.textures import GRID, Textured

NETWORK = {"method": "learned-fdk"}


def made(scan, frames=None, **settings):
    return cbct_mbir.reconstruct(
        scan.frames if frames is None else frames, scan.config(**settings), backend="cpu"
    )


def over_smoothed_fdk(scan, volume, where=True):
    return scan.error(volume.values, where) / scan.least_error_of_smoothed(
        made(scan, method="fdk").values, where
    )


@cache
def usual():
    scan = Textured(0, 3e3)
    volume = made(scan, **NETWORK)
    return scan, volume, volume.config["reconstruction"]["network"]


def test_the_network_beats_the_best_smoothing_and_the_wiener_filter_and_keeps_the_level():
    scan, volume, _ = usual()
    assert volume.summary["learned"] and volume.summary["verdict"] == "sound"
    assert over_smoothed_fdk(scan, volume) < 0.85
    assert scan.error(volume.values) < 0.9 * scan.error(made(scan, method="wiener-fdk").values)
    assert volume.values.mean() == pytest.approx(scan.truth.mean(), rel=0.01)


def test_the_solve_beats_huber_and_is_huber_with_no_weight():
    scan, _, network = usual()
    learned, huber = made(scan, penalty="learned", network=network), made(scan, penalty="huber")
    assert learned.summary["converged"] and learned.summary["learned"] and not huber.summary["learned"]
    assert scan.error(learned.values) < scan.error(huber.values)
    unweighted = made(scan, penalty="learned", network=network, prior_weight=0)
    assert relative_error(unweighted.values, huber.values) < 1e-5


def test_a_faint_ball_that_the_network_never_saw_keeps_most_of_its_contrast():
    scan, volume, network = usual()
    gaps = ndimage.distance_transform_edt(np.abs(scan.truth - 0.03) < 1e-4)[5:-5]
    z, y, x = (
        GRID.centres_mm(a)[i + 5 * (a == 0)]
        for a, i in enumerate(np.unravel_index(gaps.argmax(), gaps.shape))
    )
    faint = ((x, y, z, 1.4, 0.003),)
    added = voxelised(GRID, faint, 2)
    seen = made(Textured(0, 3e3, extra=faint), **NETWORK, network=network).values - volume.values
    assert 0.5 < seen[added > 0.002].mean() / added[added > 0.002].mean() < 1.1


def test_one_network_serves_a_like_scan_and_warns_of_an_unlike_one():
    network = usual()[2]
    like, brighter = Textured(1, 3e3), Textured(1, 3e4)
    volume = made(like, **NETWORK, network=network)
    assert volume.config["reconstruction"]["network"] == network and not volume.summary["warnings"]
    assert over_smoothed_fdk(like, volume) < 0.9
    assert "fade detail" in made(brighter, **NETWORK, network=network).summary["warnings"][0]
    coarser = like.config(**NETWORK, network=network) | {"volume": {"shape": [4, 8, 8], "voxel_mm": 0.6}}
    assert "trained on voxels" in cbct_mbir.reconstruct(like.frames, coarser).summary["warnings"][0]
    with pytest.raises(cbct_mbir.InputError, match="trained on a cone-beam scan"):
        Discs().reconstruct(**NETWORK, network=network)


def test_a_region_is_that_part_of_the_whole():
    scan, volume, network = usual()
    region = {"shape": [2, 10, 6], "voxel_mm": orbits.VOXEL, "center_mm": [1.2, -2.0, 4.0]}
    part = cbct_mbir.reconstruct(scan.frames, scan.config(**NETWORK, network=network) | {"volume": region})
    assert relative_error(part.values, volume.values[10:12, 14:24, 31:37]) < 1e-4


ARC, TURNS = np.arange(0, 210, 2.0), np.arange(0, 2 * 360, 4.0)
ORBITS = {
    "c-arm": (orbits.wandering(orbits.circle_vectors(ARC), 0.5, 1.0), (28, 60)),
    "helix": (orbits.rising(orbits.circle_vectors(TURNS), TURNS, 6.4), (16, 52)),
}


@pytest.mark.parametrize("orbit", ORBITS)
def test_it_learns_from_scattered_blocks_on_other_orbits(monkeypatch, orbit):
    for name, value in (("WHOLE_VOXELS", 0), ("VOLUME_BLOCK", (12, 20, 20)), ("HEIGHTS", 2)):
        monkeypatch.setattr(places, name, value)
    scan = Textured(2, 3e3, *ORBITS[orbit])
    assert over_smoothed_fdk(scan, made(scan, **NETWORK)) < 0.9


def test_metal_spoils_neither_the_tissue_nor_the_solve():
    pin = ((5.5, 4.0, 0.0, 0.9, 1.5),)
    scan = Textured(3, 1e4, extra=pin)
    away = ~ndimage.binary_dilation(scan.truth > 0.3, iterations=4)
    volume = made(scan, **NETWORK)
    assert over_smoothed_fdk(scan, volume, away) < 0.9
    solved = made(scan, penalty="learned", network=volume.config["reconstruction"]["network"])
    assert solved.summary["converged"] and solved.summary["metal"]
    assert over_smoothed_fdk(scan, solved, away) < 0.9


def test_with_few_views_the_network_is_warned_of_and_the_solve_yields_to_huber(caplog, monkeypatch):
    monkeypatch.setattr(training, "MOST_STEPS", 40)
    caplog.set_level("INFO", "cbct_mbir")
    scan = Textured(4, 1e6, orbits.circle_vectors(np.arange(0, 360, 15.0)))
    alone = made(scan, **NETWORK)
    assert "streaks for detail" in alone.summary["warnings"][0]
    brief = {"tolerance": 0, "max_iterations": 3}
    solved = made(scan, penalty="learned", network=alone.config["reconstruction"]["network"], **brief)
    assert "yields to Huber" in caplog.text and not solved.summary["learned"]
    assert relative_error(solved.values, made(scan, penalty="huber", **brief).values) < 1e-5


def test_a_fan_beam_scan_has_a_network_of_its_own():
    scan = Discs(photons=3e3)
    learned, wiener = (scan.reconstruct(method=method) for method in ("learned-fdk", "wiener-fdk"))
    assert learned.config["reconstruction"]["network"]["fan_beam"]
    assert scan.error(learned.values) < 0.9 * scan.error(wiener.values)


def test_it_invents_nothing_in_air():
    scan = Textured(0, 3e3)
    scan.integrals *= 0
    air = scan.exposed(5)
    assert np.abs(made(scan, air, **NETWORK).values).max() < made(scan, air, method="fdk").values.std()


def test_the_same_scan_gives_the_same_network_on_any_number_of_threads(monkeypatch):
    monkeypatch.setattr(training, "MOST_STEPS", 8)
    scan, networks = Textured(0, 3e3, orbits.circle_vectors(np.arange(0, 360, 12.0))), []
    for count in (1, 3):
        monkeypatch.setattr(threads, "_threads", count)
        networks.append(made(scan, **NETWORK).config["reconstruction"]["network"])
    assert networks[0] == networks[1]


def test_blocks_are_taken_from_all_the_heights_of_a_small_object_in_a_large_field(monkeypatch):
    class TakenError(Exception):
        pass

    def stop(*arguments):
        raise TakenError(arguments[-1])

    monkeypatch.setattr(fdk, "take_samples", stop)
    scan = Textured(0, 1e4, orbits.circle_vectors(np.arange(0, 360, 6.0)), (48, 96))
    with pytest.raises(TakenError) as taken:
        cbct_mbir.reconstruct(scan.frames, scan.config(**NETWORK) | {"volume": {"voxel_mm": 0.05}})
    centres = np.array([place.grid.center_mm for place in taken.value.args[0]])
    assert np.ptp(centres[:, 0]) > 8
    assert np.mean(np.linalg.norm(centres, axis=1) < 9.5) > 0.3  # the ball fills an eighth of the field
