"""Hardening by two materials, on exact scans in a beam of five energies, with NIST's printed attenuations."""

from dataclasses import dataclass
from functools import cached_property

import h5py
import numpy as np
import pytest
import yaml
from scipy import ndimage

import cbct_mbir
from cbct_mbir import InputError
from cbct_mbir.estimate.shading import materials
from cbct_mbir.geometry import Grid
from cbct_mbir.settings.materials import attenuation_per_mm
from tests import oracle
from tests.builders import relative_error, voxelised

KEV = [30, 40, 50, 60, 80]
# In 1/mm, from Hubbell and Seltzer's tables.
MU = {
    "water": 0.1 * np.array([0.3756, 0.2683, 0.2269, 0.2059, 0.1837]),
    "bone": 0.192 * np.array([1.331, 0.6655, 0.4242, 0.3148, 0.2229]),
    "pmma": 0.119 * np.array([0.3032, 0.2350, 0.2074, 0.1924, 0.1751]),
    "aluminium": 0.2699 * np.array([1.128, 0.5685, 0.3681, 0.2778, 0.2018]),
    "steel": 0.7874 * np.array([8.176, 3.629, 1.958, 1.205, 0.5952]),
}
VOXEL = 0.8


@dataclass(frozen=True)
class Limb:
    """A ball of the lighter material, with three balls in it that hold shares of the denser."""

    seed: int = 0
    pair: tuple = ("water", "bone")
    rows: int = 1
    air: float = 2e5
    density: float = 1.0  # of the lighter material
    inserts: tuple = ()

    @cached_property
    def exact(self):
        return oracle.Scanner(400.0, 600.0, (self.rows, 104), (1.2, 1.2), np.arange(0, 360, 3.0))

    @cached_property
    def bones(self):
        rng = np.random.default_rng(self.seed)
        turns = rng.uniform(0, 6.3) + np.arange(3) * 2.1
        radii, shares = rng.uniform(7, 10, 3), [1, rng.uniform(0.5, 1), rng.uniform(0.15, 0.4)]
        drawn = zip(18 * np.cos(turns), 18 * np.sin(turns), [0] * 3, radii, shares, strict=True)
        return list(self.inserts or drawn)

    @cached_property
    def shares(self):
        return np.random.default_rng(self.seed).dirichlet([3, 4, 4, 3, 2])

    def detected(self, spectrum):
        whole, denser = (
            oracle.line_integrals(self.exact, each, 2) for each in ([(1, 0, 0, 36, 1)], self.bones)
        )
        lighter = self.density * (whole - denser)
        arriving = sum(share * np.exp(-a * lighter - b * denser) for share, a, b in spectrum)
        return oracle.detect(-np.log(arriving), self.exact.pixel, 1.0, 0.8, self.air, seed=self.seed)[1]

    @cached_property
    def frames(self):
        return self.detected(zip(self.shares, *map(MU.get, self.pair), strict=True))

    def config(self, scan=None, **reconstruction):
        beam = {"spectrum": {"kev": KEV, "shares": self.shares.tolist()}, "materials": list(self.pair)}
        return {
            "geometry": {**self.exact.config(), "angles_deg": self.exact.degrees.tolist()},
            "scan": {"air_level": self.air, **beam, **(scan or {})},
            "system": {"detector_blur_fwhm_mm": 1.0, "source_blur_fwhm_mm": 0.8, "photons_per_count": 1},
            "volume": {"shape": [min(self.rows, 3), 96, 96], "voxel_mm": VOXEL},
            "reconstruction": {"method": "fdk", **reconstruction},
        }

    def reconstruct(self, scan=None, **reconstruction):
        return cbct_mbir.reconstruct(self.frames, self.config(scan, **reconstruction))

    def errors(self, values, kev=60):
        """The relative errors of each insert's mean and of the lighter material's, and its worst shading."""
        (lighter, denser), grid = (
            (MU[name][KEV.index(kev)] for name in self.pair),
            Grid(shape=(1, 96, 96), voxel_mm=(VOXEL,) * 3),
        )
        image, errors = values[len(values) // 2], []
        for *place, radius, share in self.bones:
            inside = voxelised(grid, [(*place, radius - 2.5, 1)])[0] > 0.5
            errors.append(image[inside].mean() / (lighter + share * (denser - lighter)) - 1)
        plain = (
            voxelised(grid, [(1, 0, 0, 33, 1), *((*bone[:3], bone[3] + 3, -1) for bone in self.bones)])[0]
            == 1
        )
        smooth = ndimage.gaussian_filter(image * plain, 2) / (ndimage.gaussian_filter(1.0 * plain, 2) + 1e-9)
        return (
            abs(np.array(errors)).max(),
            abs(image[plain].mean() / lighter - 1),
            abs(smooth[plain] / lighter - 1).max(),
        )

    def assert_right(self, volume, kev=60):
        denser, lighter, shading = self.errors(volume.values, kev)
        assert (denser < 0.015, lighter < 0.005, shading < 0.03) == (True,) * 3, (denser, lighter, shading)
        assert volume.summary["warnings"] == []


LIMB = Limb()


@pytest.mark.parametrize("name", MU)
def test_attenuations_are_the_printed_ones(name):
    np.testing.assert_allclose(attenuation_per_mm(name, KEV), MU[name], rtol=1e-3)


@pytest.mark.parametrize(
    ("seed", "method", "kev"),
    [
        (1, "fdk", 60),
        (2, "wiener-fdk", 40),
        (3, "correlated", 80),
        (4, "one-stage", 30),
        (5, "uncorrelated", 50),
    ],
)
def test_every_method_gives_the_volume_at_one_energy(seed, method, kev):
    limb = Limb(seed)
    limb.assert_right(limb.reconstruct({"reference_kev": kev}, method=method), kev)


def test_one_material_leaves_the_bone_wrong():
    assert LIMB.errors(LIMB.reconstruct({"materials": None}, method="fdk").values, 60)[0] > 0.1


def test_a_cone_beam_of_other_materials_in_any_order_and_in_slabs():
    limb = Limb(6, ("pmma", "aluminium"), rows=12)
    config = limb.config({"materials": ["aluminium", {"formula": "C5H8O2", "g_per_cm3": 1.19}]})
    limb.assert_right(whole := cbct_mbir.reconstruct(limb.frames, config))
    top = {"shape": [1, 96, 96], "voxel_mm": VOXEL, "center_mm": [VOXEL, 0, 0]}
    assert (
        relative_error(cbct_mbir.reconstruct(limb.frames, config | {"volume": top}).values, whole.values[2:])
        < 1e-4
    )


def test_detail_finer_than_the_map_has_its_right_contrast(monkeypatch):
    """The truth is the same reconstruction of a beam of one energy."""
    monkeypatch.setattr(materials, "MAP_COLUMNS", 26)
    struts = tuple((x, y, 0, 1.6, 1) for x in np.arange(-15, 16, 5) for y in np.arange(-15, 16, 5))
    limb = Limb(7, inserts=struts, air=1e8)
    single = limb.detected([(1, MU["water"][4], MU["bone"][4])])
    truth = cbct_mbir.reconstruct(single, limb.config({"spectrum": None, "materials": None})).values
    lattice = np.s_[0, 28:68, 28:68]
    found, truth = limb.reconstruct({"reference_kev": 80}).values[lattice], truth[lattice]
    assert (found.mean(), found.std()) == pytest.approx((truth.mean(), truth.std()), rel=0.05)


def test_noise_is_not_taken_for_bone():
    limb = Limb(8, air=5e3)
    volume = limb.reconstruct({"reference_kev": 80})
    assert volume.values[0, 44:52, 44:52].std() > 0.04 * MU["water"][4]
    assert limb.errors(volume.values, 80)[1] < 0.01


@dataclass(frozen=True)
class TubeLimb(Limb):
    """The limb in a tube's beam of many energies, whose shape is not the product's."""

    kvp: float = 90
    aluminium_mm: float = 4

    @cached_property
    def frames(self):
        kev = np.arange(15.0, self.kvp, 2.5)
        shares = (self.kvp - kev) ** 0.9 * np.exp(-self.aluminium_mm * attenuation_per_mm("aluminium", kev))
        return self.detected(
            zip(shares / shares.sum(), *(attenuation_per_mm(m, kev) for m in self.pair), strict=True)
        )


@pytest.mark.parametrize(("kvp", "aluminium_mm", "rows"), [(70, 1.2, 1), (90, 4, 10), (120, 11, 1)])
def test_the_filtration_is_fitted(kvp, aluminium_mm, rows):
    limb = TubeLimb(kvp, rows=rows, kvp=kvp, aluminium_mm=aluminium_mm)
    volume = limb.reconstruct({"spectrum": {"kvp": kvp}})
    finding = volume.summary["findings"]["aluminium_mm"]
    assert (finding["value"], finding["source"]) == (pytest.approx(aluminium_mm, rel=0.25), "estimated")
    assert np.less(limb.errors(volume.values), (0.03, 0.005, 0.03)).all()
    assert volume.summary["warnings"] == []
    np.testing.assert_array_equal(cbct_mbir.reconstruct(limb.frames, volume.config).values, volume.values)


@pytest.mark.parametrize(
    ("density", "warning"), [(0.4, "cannot be fitted"), (0.92, "not water"), (1.08, "not water")]
)
def test_an_object_that_is_not_the_stated_material_is_a_warning(density, warning):
    limb = TubeLimb(density=density, air=1e7, inserts=((15, 0, 0, 5, 1),))
    assert warning in " ".join(limb.reconstruct({"spectrum": {"kvp": 90}}).summary["warnings"])


def test_settings_left_from_another_scan_do_no_silent_harm():
    np.testing.assert_array_equal(LIMB.reconstruct({"effective_kev": 100}).values, LIMB.reconstruct().values)
    stale = cbct_mbir.reconstruct(LIMB.frames, LIMB.config() | {"output": {"water_per_mm": 0.027}})
    assert "water has 0.02059 at 60 keV" in stale.summary["warnings"][0]


def test_auto_takes_the_spectrum_for_granted():
    config = LIMB.config()
    volume = cbct_mbir.reconstruct(LIMB.frames, config, auto=True)
    LIMB.assert_right(volume)
    assert not volume.summary["scatter"]
    assert "beam_hardening" not in volume.config["scan"]


def test_deblurred_frames_a_start_and_the_callback_give_the_same_volume():
    config, seen = LIMB.config({"reference_kev": 80}, method="correlated", beta=1e5), []
    direct = cbct_mbir.reconstruct(LIMB.frames, config, callback=seen.append)
    np.testing.assert_allclose(seen[-1], direct.values, atol=1e-7)
    again = []
    cbct_mbir.reconstruct(LIMB.frames, config, start=direct, callback=again.append)
    assert relative_error(again[0], direct.values) < 0.01
    sharp = cbct_mbir.deblur(LIMB.frames, config)
    assert relative_error(cbct_mbir.reconstruct(sharp).values, direct.values) < 2e-3


def test_a_calibration_keeps_the_map_and_lends_the_filtration(cli, tmp_path, monkeypatch):
    limb, other = TubeLimb(1), TubeLimb(2)
    config = limb.config({"spectrum": {"kvp": 90}})
    report = cbct_mbir.characterize.scan(limb.frames, config)
    report.write(path := tmp_path / "scanner.h5")
    fitted = report.config["scan"]["spectrum"]["aluminium_mm"]
    monkeypatch.setattr(materials, "fit_filtration", None)
    lent = cbct_mbir.reconstruct(other.frames, config, calibration=path).summary["findings"]["aluminium_mm"]
    assert (lent["value"], lent["source"]) == (fitted, "calibration")
    monkeypatch.setattr(materials, "BinnedScan", None)
    for asked in (config, config | {"scan": {"air_level": limb.air}}):
        assert limb.errors(cbct_mbir.reconstruct(limb.frames, asked, calibration=path).values)[0] < 0.03


def test_the_commands_show_it_and_know_water(cli, tmp_path):
    oracle.write_scan(scan := tmp_path / "scan.h5", LIMB.frames, LIMB.exact.degrees)
    (job := tmp_path / "job.yaml").write_text(yaml.safe_dump(LIMB.config({"reference_kev": 40})))
    made = cli.summary("reconstruct", scan, "-c", job, "--set=output.units=hu", "-o", tmp_path / "hu.h5")
    assert made["warnings"] == []
    with h5py.File(tmp_path / "hu.h5") as file:
        assert file["volume"][0, 45:51, 45:51].mean() == pytest.approx(0, abs=10)
    assert (
        cli.summary("convert", tmp_path / "hu.h5", "--format=dicom", "-o", tmp_path / "ct")["warnings"] == []
    )
    assert cli.invoke("evaluate", "quality", tmp_path / "hu.h5", scan).stderr.count("does not give") == 0


@pytest.mark.parametrize(
    ("scan", "cause"),
    [
        ({"spectrum": None}, "need a spectrum"),
        ({"beam_hardening": [1, 0.1]}, "not both"),
        ({"materials": ["water", "water"]}, "clearly more"),
        ({"materials": ["water", "bone", "steel"]}, "too long"),
        ({"materials": ["water", "bones"]}, "hydroxyapatite"),
        ({"materials": [{"formula": "chalk", "g_per_cm3": 2}]}, "chemical formula"),
        ({"spectrum": {"kvp": 5}}, "too small"),
    ],
)
def test_settings_that_cannot_hold_are_refused(scan, cause):
    with pytest.raises(InputError, match=cause):
        LIMB.reconstruct(scan)
