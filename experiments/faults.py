"""Measures how often `--auto` finds each fault in random objects, how closely, and what it harms.

Usage: python -m experiments.faults OUT [SCANS_A_FAULT [FAULT...]]

Each scan's result is kept in OUT, so a stopped run goes on.
"""

import json
import logging
import sys
from collections.abc import Callable
from multiprocessing import Pool
from pathlib import Path
from typing import Any

import numpy as np

import cbct_mbir
from cbct_mbir.runtime.threads import set_threads, usable_cores
from experiments.commands import report
from tests.builders import relative_error
from tests.random_scans import KINDS, ORBITS, RandomScan, error_in_place, jitter, restless

HARMLESS = 0.05  # the RMS difference from the volume with the true settings


def either_way(rng: np.random.Generator, least: float, most: float) -> float:
    return float(rng.choice([-1, 1]) * rng.uniform(least, most))


FAULTS: dict[str, Callable[[np.random.Generator, RandomScan], dict[str, Any]]] = {
    "none": lambda rng, scan: {},
    "tilt": lambda rng, scan: {"tilt": either_way(rng, 0.5, 4)},
    "slant": lambda rng, scan: {"slant": either_way(rng, 4, 12)},
    "central row": lambda rng, scan: {"row_offset": either_way(rng, 6, 20)},
    "turn": lambda rng, scan: {"turn_ratio": 1 + either_way(rng, 0.015, 0.05)},
    "standing": lambda rng, scan: {"standing": tuple(rng.permutation([rng.integers(3, 9), 0]))},
    "direction": lambda rng, scan: {"is_reversed": True},
    "jitter": lambda rng, scan: {"shifts": jitter(rng, scan.views, rng.uniform(0.7, 2))},
    "jerk": lambda rng, scan: {"motion": restless(rng, scan.views, jerks=True)},
    "sway": lambda rng, scan: {"motion": restless(rng, scan.views, jerks=False)},
    "hardening": lambda rng, scan: {"hardening": rng.uniform(0.15, 0.5)},
    "rings": lambda rng, scan: {"gain_error": rng.uniform(0.005, 0.02)},
}
PAIRED = ("tilt", "slant", "central row", "turn", "direction", "jitter", "hardening", "rings")
# For a fault that is one number: the setting, its true value, and its value if nothing is found.
NUMBERS: dict[str, tuple[str, Callable[[RandomScan], tuple[float, float]]]] = {
    "tilt": ("tilt_deg", lambda scan: (scan.tilt, 0)),
    "slant": ("slant_deg", lambda scan: (scan.slant, 0)),
    "central row": ("central_row", lambda scan: (scan.row, scan.row - scan.row_offset)),
    "turn": ("turn_deg", lambda scan: (scan.arc * scan.turn_ratio, scan.arc)),
}


def drawn(fault: str, seed: int) -> tuple[RandomScan, str]:
    rng, orbit = np.random.default_rng([seed, *fault.encode()]), list(ORBITS)[seed % len(ORBITS)]
    scan = RandomScan.of(
        int(rng.integers(1 << 30)), KINDS[seed % len(KINDS)], orbit, photons=10 ** rng.uniform(3.3, 5)
    )
    for each in rng.choice(PAIRED, 2, replace=False) if fault == "two at once" else [fault]:
        scan = scan.but(**FAULTS[each](rng, scan))
    return scan, orbit


def level_config(scan: RandomScan, **geometry: Any) -> dict[str, Any]:
    """The user's config, with the volume about the frames' middle, so a wrong row does not move it."""
    return scan.but(row_offset=0).config(**geometry)


def measure(fault: str, seed: int) -> dict[str, Any]:
    scan, orbit = drawn(fault, seed)
    true = cbct_mbir.reconstruct(scan.frames / scan.gains, scan.true_config()).values
    plain = cbct_mbir.reconstruct(scan.frames, level_config(scan, axis_column=scan.axis)).values
    # The default volume follows any central row that is found, and so does the one that is compared.
    found = cbct_mbir.reconstruct(scan.frames, level_config(scan) | {"volume": {}}, auto=True)
    rows = found.summary["findings"]["central_row"]["value"] - (scan.row - scan.row_offset)
    volume = scan.but(row_offset=rows).config()["volume"]
    values = cbct_mbir.reconstruct(scan.frames, found.config | {"volume": volume}).values
    error = relative_error if scan.motion is None and scan.shifts is None else error_in_place
    findings = {key: finding["value"] for key, finding in found.summary["findings"].items()}
    return {
        "scan": f"{scan.kind}, {orbit}",
        "before": float(error(plain, true)),
        "after": float(error(values, true)),
        "findings": findings,
        "warnings": found.summary["warnings"],
    }


def stored(path: Path, fault: str, seed: int) -> dict[str, Any]:
    if not path.exists():
        path.write_text(json.dumps(measure(fault, seed)))
    return json.loads(path.read_text())


def row(fault: str, results: list[dict[str, Any]]) -> dict[str, Any]:
    before, after = np.array([(each["before"], each["after"]) for each in results]).T
    is_mended = (after < HARMLESS) | (after < before / 2)
    values: dict[str, Any] = {
        "fault": fault,
        "scans": len(results),
        "error before": f"{np.median(before):.1%}",
        "error after": f"{np.median(after):.1%}",
        "mended": int(is_mended.sum()),
        "harmed": int(np.sum(after > before + HARMLESS)),
        "warned": sum(bool(each["warnings"]) for each in results),
        "found": "",
        "miss": "",
    }
    if fault in NUMBERS:
        key, truth = NUMBERS[fault]
        true, plain = np.transpose([truth(drawn(fault, seed)[0]) for seed in range(len(results))])
        found = np.array([each["findings"][key] or usual for each, usual in zip(results, plain, strict=True)])
        misses = np.abs(found - true)[np.abs(found - true) < np.abs(plain - true) / 2]
        values |= {"found": len(misses), "miss": f"{np.median(misses):.2g}" if len(misses) else ""}
    return values


def main(folder: Path, count: int, faults: list[str]) -> None:
    logging.getLogger("cbct_mbir").setLevel(logging.ERROR)
    (folder / "scans").mkdir(parents=True, exist_ok=True)
    set_threads(1)
    rows = []
    with Pool(usable_cores()) as pool:
        for fault in faults or [*FAULTS, "two at once"]:
            seeds = range(count * (3 if fault == "none" else 1))
            jobs = [(folder / "scans" / f"{fault}-{seed}.json", fault, seed) for seed in seeds]
            rows.append(row(fault, pool.starmap(stored, jobs, 1)))
    report(folder / "faults.md", list(rows[0]), [list(each.values()) for each in rows])


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 21, sys.argv[3:])
