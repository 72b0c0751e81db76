"""The list of a job's finished slabs, from which `--resume` goes on."""

import json
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.io.checkpoint_identity import Identity
from cbct_mbir.io.results import check_format, open_output
from cbct_mbir.recon.misfit import Misfit
from cbct_mbir.recon.slab import Record
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.settings import Config, ReconstructionSettings


def slabs_path(output: Path) -> Path:
    """Where the list for this output is kept."""
    return output.with_name(output.name + ".slabs")


def unfinished_path(output: Path) -> Path:
    """Where its values are, until they are whole. That is on the disk of any file that it links to."""
    target = output.resolve()
    return target.with_name(target.name + ".unfinished")


def _store(group: h5py.Group, record: Record) -> None:
    group["settings"], group["summary"] = record.settings.model_dump_json(), json.dumps(record.summary)
    group.create_group("history").update(record.history)
    if record.misfit:
        group.create_group("misfit").update(
            {each.name: getattr(record.misfit, each.name) for each in fields(Misfit)}
        )


def _load(group: h5py.Group) -> Record:
    def arrays(name: str) -> dict[str, Any]:
        return {key: values[()] for key, values in group[name].items()}

    return Record(
        settings=ReconstructionSettings.model_validate_json(group["settings"][()]),
        summary=json.loads(group["summary"][()]),
        history=arrays("history"),
        misfit=Misfit(**arrays("misfit")) if "misfit" in group else None,
    )


@dataclass(kw_only=True)
class FinishedSlabs:
    """They follow each other from the lowest slice."""

    identity: Identity
    sections: list[Floats]  # for the preview, as far as they are known
    start: int = 0  # the byte of the unfinished file at which its values begin
    slices: int = 0  # of the visible grid
    records: list[Record] = field(default_factory=list)

    def save(self, output: Path, config: Config) -> None:
        """Once their values are on the disk."""
        with open_output(slabs_path(output), config) as file:
            file["identity"] = json.dumps(self.identity.values)
            file["start"], file["slices"] = self.start, self.slices
            file.update({f"sections/{index}": image for index, image in enumerate(self.sections)})
            for index, record in enumerate(self.records):
                _store(file.create_group(f"slabs/{index}"), record)

    @classmethod
    def load(cls, output: Path) -> Self | None:
        """None if there is no list, or if the values that it speaks of are gone."""
        if not ((path := slabs_path(output)).exists() and unfinished_path(output).exists()):
            return None
        try:
            with h5py.File(path, "r") as file:
                check_format(file.attrs, path)
                return cls(
                    identity=Identity.stored(json.loads(file["identity"][()])),
                    sections=[np.asarray(image) for image in file["sections"].values()],
                    start=int(file["start"][()]),
                    slices=int(file["slices"][()]),
                    records=[_load(file[f"slabs/{index}"]) for index in range(len(file["slabs"]))],
                )
        except (OSError, KeyError, ValueError, TypeError) as error:
            raise InputError(f"{path} cannot be read ({error}). Delete it to start afresh.") from error


def discard_slabs(output: Path) -> None:
    """The list goes first, so that it never speaks of values that are not there."""
    slabs_path(output).unlink(missing_ok=True)
    unfinished_path(output).unlink(missing_ok=True)
