"""The list of a job's finished slabs, from which `--resume` goes on."""

import json
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from cbct_mbir.calibration import Calibration
from cbct_mbir.config.layers import as_released
from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid
from cbct_mbir.io.calibration import load_calibration, store_calibration
from cbct_mbir.io.claim import check_claim
from cbct_mbir.io.results import check_format, open_output
from cbct_mbir.io.resume.identity import Identity
from cbct_mbir.recon.misfit import Misfit
from cbct_mbir.recon.slab import Record
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.settings import Config, ReconstructionSettings


def slabs_path(output: Path) -> Path:
    """Where the list for this output is kept."""
    return output.with_name(output.name + ".slabs")


def unfinished_path(output: Path) -> Path:
    """The file that holds a volume until it is complete: beside the output, or beside its link's target."""
    target = output.resolve()
    return target.with_name(target.name + ".unfinished")


def _store(group: h5py.Group, record: Record) -> None:
    group["settings"], group["summary"] = record.settings.model_dump_json(), json.dumps(record.summary)
    group.create_group("history").update(record.history)
    group.update({f"before/{index}": section for index, section in enumerate(record.before)})
    if record.misfit:
        group.create_group("misfit").update(
            {each.name: getattr(record.misfit, each.name) for each in fields(Misfit)}
        )


def _load(group: h5py.Group) -> Record:
    def arrays(name: str) -> dict[str, Any]:
        return {key: values[()] for key, values in group[name].items()}

    stored = as_released({"reconstruction": json.loads(group["settings"][()])})
    return Record(
        settings=ReconstructionSettings.model_validate(stored["reconstruction"]),
        summary=json.loads(group["summary"][()]),
        history=arrays("history"),
        misfit=Misfit(**arrays("misfit")) if "misfit" in group else None,
        before=list(arrays("before").values()) if "before" in group else [],
    )


@dataclass(kw_only=True)
class FinishedSlabs:
    """The slabs of a job that are on the disk, which follow each other from the lowest slice."""

    identity: Identity
    calibration: Calibration | None  # earlier releases saved none
    sections: list[Floats]  # the picture's three middle slices, as far as they are known
    start: int = 0  # the byte of the unfinished file at which its values begin
    slices: int = 0  # how many slices of the visible grid are finished
    records: list[Record] = field(default_factory=list)

    @classmethod
    def of(
        cls, output: Path, identity: Identity, calibration: Calibration, grid: Grid, earlier: Self | None
    ) -> Self:
        """The list with which a job starts: empty, or an `earlier` one, which must be of the same job."""
        if not earlier:
            middles = [np.zeros(np.delete(grid.shape, normal), np.float32) for normal in range(3)]
            return cls(identity=identity, calibration=calibration, sections=middles)
        if earlier.identity.differences(identity):
            raise earlier.identity.refusal(identity, f"The checkpoint {slabs_path(output)}")
        return replace(earlier, calibration=calibration)

    def save(self, output: Path, config: Config) -> None:
        """Write the list. The slabs' values must be on the disk by then."""
        with open_output(slabs_path(output), config, is_working_file=True) as file:
            file["identity"] = json.dumps(self.identity.values)
            if self.calibration:
                store_calibration(file, self.calibration)
            file["start"], file["slices"] = self.start, self.slices
            file.update({f"sections/{index}": image for index, image in enumerate(self.sections)})
            for index, record in enumerate(self.records):
                _store(file.create_group(f"slabs/{index}"), record)

    @classmethod
    def load(cls, output: Path) -> Self | None:
        """Read an output's list. None if the list or the unfinished volume is missing."""
        if not ((path := slabs_path(output)).exists() and unfinished_path(output).exists()):
            return None
        try:
            with h5py.File(path, "r") as file:
                check_format(file.attrs, path)
                return cls(
                    identity=Identity.stored(json.loads(file["identity"][()])),
                    calibration=load_calibration(file),
                    sections=[np.asarray(image) for image in file["sections"].values()],
                    start=int(file["start"][()]),
                    slices=int(file["slices"][()]),
                    records=[_load(file[f"slabs/{index}"]) for index in range(len(file["slabs"]))],
                )
        except (OSError, KeyError, ValueError, TypeError) as error:
            raise InputError(f"{path} cannot be read ({error}). Delete it to start afresh.") from error


def discard_slabs(output: Path) -> None:
    """Delete an output's unfinished work. The list goes first, so that it never outlasts the values."""
    check_claim()
    slabs_path(output).unlink(missing_ok=True)
    unfinished_path(output).unlink(missing_ok=True)
