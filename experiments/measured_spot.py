"""What a measured rectangular spot gains over its Gaussian fit: python -m experiments.measured_spot OUT"""

import sys
from pathlib import Path

from experiments.bench_characterization import BENCH, characterize
from experiments.commands import make, report, setting
from experiments.search import BETAS, best_of


def main(out: Path) -> None:
    found, folder = characterize(out / "bench"), out / "measured-spot"
    scan = folder / "scan.h5"
    slice_of_limb = setting("simulation", phantom="demo", detector_shape=[1, 144], views=360, photons=1e6)
    make(scan, "simulate", *BENCH, *slice_of_limb, *setting("volume", shape=[1, 170, 170], voxel_mm=0.15))
    correlated = [*setting("reconstruction", method="correlated"), *setting("deblur", threshold=0.01)]
    models = {
        "Gaussian fit": setting("system", focal_spot_fwhm_mm=found["pinhole"]["focal_spot_fwhm_mm"]),
        "Measured spot": ["-c", out / "bench/pinhole.yaml"],
    }
    rows = []
    for index, (name, model) in enumerate(models.items()):
        best = best_of(
            folder / f"model{index}",
            [scan, *correlated, *model],
            {"reconstruction.beta": (BETAS, 2e4)},
            [scan],
        )
        rows.append([name, best["setting"], best["rmse"], best["bone_dice"]])
    report(out / "measured-spot.md", ["Model", "Best beta", "RMSE, 1/mm", "Bone overlap"], rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
