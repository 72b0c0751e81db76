"""Keeps the finished points of a sweep, one file each, so that runs can resume and share the work."""

import hashlib
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cbct_mbir.geometry import Grid
from cbct_mbir.io.results import open_output, store_summary
from cbct_mbir.io.volumes import store_volume
from cbct_mbir.metrics.edge import Edge
from cbct_mbir.metrics.noise import Noise
from cbct_mbir.metrics.tradeoff import Measurement, Score, Setting, Study
from cbct_mbir.projector import Backend
from cbct_mbir.projector.batch import run_batched
from cbct_mbir.runtime.progress import Progress
from cbct_mbir.runtime.threads import split_range
from cbct_mbir.settings import Config


def _digest(study: Study) -> "hashlib._Hash":
    """Points of other data or settings get other names, and so are never mistaken for these."""
    digest = hashlib.sha256(
        f"{study.noisy.config.model_dump_json()} {study.center_mm} {study.radius_mm}".encode()
    )
    for scan in filter(None, (study.noisy, study.clean)):
        for views in split_range(scan.scanner.views, 16):
            digest.update(scan.transmission(views).tobytes())
    return digest


def store_measurement(group: h5py.Group, measurement: Measurement, *, with_image: bool) -> None:
    group.attrs["score"] = json.dumps(asdict(measurement.score))
    for name in ("edge", "noise"):
        for field, value in vars(getattr(measurement, name)).items():
            group[f"{name}/{field}"] = value
    store_volume(group, measurement.image if with_image else measurement.image[:, :0, :0], measurement.grid)
    group.attrs["grid"] = json.dumps(asdict(measurement.grid))


def load_measurement(group: h5py.Group) -> Measurement:
    def fields(name: str) -> dict[str, Any]:
        return {field: dataset[()] for field, dataset in group[name].items()}

    return Measurement(
        score=Score(**json.loads(group.attrs["score"])),
        edge=Edge(**fields("edge")),
        noise=Noise(**fields("noise")),
        image=group["volume"][()],
        grid=Grid(**{key: tuple(value) for key, value in json.loads(group.attrs["grid"]).items()}),
    )


def write_tradeoff(
    path: Path,
    scores: Sequence[Score],
    solved: Mapping[str, Measurement],
    summary: Mapping[str, Any],
    config: Config,
) -> None:
    with open_output(path, config) as file:
        store_summary(file, summary)
        for method in dict.fromkeys(score.method for score in scores):
            curve = [score for score in scores if score.method == method]
            for name in ("beta", "fwhm_mm", "variance"):
                file[f"curves/{method}/{name}"] = np.array([getattr(score, name) for score in curve], float)
        for name, measurement in solved.items():
            store_measurement(file.create_group(f"matched/{name}"), measurement, with_image=True)


class Sweep:
    def __init__(self, folder: Path, study: Study, backend: Backend) -> None:
        self.folder, self.study, self.backend = folder, study, backend
        self.digest = _digest(study)
        self.solved = 0
        folder.mkdir(exist_ok=True)

    def _path(self, setting: Setting, with_image: bool) -> Path:
        digest = self.digest.copy()
        digest.update(f"{setting} {with_image}".encode())
        return self.folder / f"{setting.method}-{digest.hexdigest()[:16]}.h5"

    def _run(self, settings: Sequence[Setting]) -> Iterator[tuple[Setting, Measurement]]:
        def job(setting: Setting, backend: Backend) -> tuple[Setting, Measurement]:
            return setting, self.study.measure(setting, backend)

        jobs: list[Callable[[Backend], tuple[Setting, Measurement]]] = [
            partial(job, setting) for setting in settings
        ]
        if self.study.noisy.scanner.is_fan_beam:
            return run_batched(jobs, self.backend)
        return (job(self.backend) for job in jobs)

    def measure(self, settings: Sequence[Setting], *, with_images: bool = False) -> list[Measurement]:
        missing = [
            setting for setting in dict.fromkeys(settings) if not self._path(setting, with_images).exists()
        ]
        with Progress("Points", len(settings), len(settings) - len(missing)) as progress:
            for setting, measurement in self._run(missing):
                with open_output(self._path(setting, with_images), self.study.noisy.config) as file:
                    store_measurement(file, measurement, with_image=with_images)
                self.solved += 1
                progress.advance()
        measurements = []
        for setting in settings:
            with h5py.File(self._path(setting, with_images), "r") as file:
                measurements.append(load_measurement(file))
        return measurements
