"""A wrong value is answered with every form that its key takes."""

import re
from types import NoneType, UnionType
from typing import Annotated, Literal, Union, get_args, get_origin

import pytest
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from cbct_mbir.config.layers import Layer
from cbct_mbir.config.validation import validate
from cbct_mbir.errors import InputError
from cbct_mbir.settings import Config
from tests.builders import load_config

NOUNS = {float: ["number"], int: ["whole number"], bool: ["true", "false"], str: ["text"], NoneType: ["null"]}


def members(kind):
    """The types of a union, or the one type."""
    return get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)


def is_model(kind):
    return get_origin(kind) is None and issubclass(kind, BaseModel)


def fields_in(model, path=()):
    """Every key below the model, however deep, with its field. A list of mappings is entered at 0."""
    for name, field in model.model_fields.items():
        yield (*path, name), field
        for kind in members(field.annotation):
            inner, steps = (get_args(kind)[0], (name, 0)) if get_origin(kind) is tuple else (kind, (name,))
            if is_model(inner):
                yield from fields_in(inner, (*path, *steps))


FIELDS = [(key, field) for key, field in fields_in(Config) if len(key) > 1]
SETTINGS = [".".join(key) for key, _ in FIELDS if len(key) == 2]


def mentions(kind, notes=()):
    """The words and the bounds that a full description of this type holds."""
    for note in notes:
        for limit in note.metadata if isinstance(note, FieldInfo) else [note]:
            yield from (
                getattr(limit, b) for b in ("gt", "ge", "lt", "le", "max_length") if hasattr(limit, b)
            )
    for member in members(kind):
        origin, parts = get_origin(member), get_args(member)
        if origin is Annotated:
            yield from mentions(parts[0], parts[1:])
        elif origin is Literal:
            yield from parts
        elif origin is tuple:
            yield "list" if ... in parts else f"of {len(parts)} "
            # The message describes the first, so the rest must be like it.
            assert all(part in (parts[0], ...) for part in parts)
            yield from mentions(parts[0])
        else:
            yield from (f"{name}: " for name in member.model_fields) if is_model(member) else NOUNS[member]


def refusal(setting):
    with pytest.raises(InputError) as caught:
        load_config([], [setting])
    return str(caught.value).removeprefix(f"--set {setting}: ")


@pytest.mark.parametrize(("key", "field"), FIELDS, ids=[".".join(map(str, key)) for key, _ in FIELDS])
def test_every_key_names_all_its_forms_and_bounds(key, field):
    value = 1j  # which no key takes
    for step in reversed(key):
        value = [value] if step == 0 else {step: value}
    with pytest.raises(InputError, match=rf"{key[-1]} is 1j\. It takes ") as caught:
        validate([Layer("job.yaml", value)])
    offer = str(caught.value).partition("It takes ")[2]
    figures = [float(figure) for figure in re.findall(r"-?\d[\d.]*(?:e-?\d+)?", offer.removesuffix("."))]
    for wanted in mentions(field.annotation, field.metadata):
        assert wanted in (offer if isinstance(wanted, str) else figures)
    assert len(key) > 2 or offer.endswith(", or null for the default.")


@pytest.mark.parametrize("setting", SETTINGS)
def test_a_file_is_offered_just_where_one_is_read(tmp_path, setting):
    section, key = setting.split(".")
    with pytest.raises(InputError) as wrong:
        validate([Layer("job.yaml", {section: {key: 1j}})])
    (tmp_path / "job.yaml").write_text(f"{section}: {{{key}: {{file: absent.tif}}}}")
    with pytest.raises((InputError, FileNotFoundError)) as named:
        load_config([tmp_path / "job.yaml"])
    assert ("{file: ..." in str(wrong.value)) == (str(tmp_path / "absent.tif") in str(named.value))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("geometry.axis_column=[23,24]", "is [23, 24]. It takes a number, auto, or null for the default."),
        ("geometry.axis_column={float: 1}", "is {'float': 1}. It takes a number, auto, or null"),
        ("geometry.axis_column=yes", "not yes or no. It takes a number, auto, or null"),
        ("geometry.axis_column=23,5", "lists in [brackets]. It takes a number, auto, or null"),
        ("geometry.angles_deg=5", "takes {start: ..., step: ...}, a list of numbers, {file: ...}, or null"),
        ("geometry.angles_deg={file: 5}", "geometry.angles_deg is {'file': 5}. It takes {start: ..."),
        ("scan.flip=up", "takes a list of words (each rows or columns), rows, columns, both, or null"),
        ("deblur.threshold=low", "takes a number above 0 and below 1, auto, or null"),
    ],
)
def test_the_forms_read_plainly(setting, message):
    assert message in refusal(setting)


@pytest.mark.parametrize(
    ("setting", "start"),
    [
        (
            "geometry.tilt_deg=50",
            "geometry.tilt_deg is 50, which is too large. It takes a number from -45 to",
        ),
        (
            "volume.voxel_mm=[1,-2,1]",
            "volume.voxel_mm[1] is -2, which is too small. It takes a number above 0.",
        ),
        ("volume.voxel_mm=[1,2]", "volume.voxel_mm is [1, 2], which is too short."),
        ("scan.binning=1.5", "scan.binning is 1.5, which is not whole."),
        ("geometry.angles_deg={start: 0}", "geometry.angles_deg needs step."),
        ("scan.mask={fiel: a}", "scan.mask.fiel is not a setting. Did you mean scan.mask.file?"),
        ("simulation.spectrum={kvp: 5}", "simulation.spectrum.kvp is 5, which is too small."),
        ("simulation.spectrum={kev: [50]}", "simulation.spectrum needs shares."),
        ("simulation.spectrum={kev: [50], shares: [0]}", "in simulation.spectrum, kev and shares need"),
        ("simulation.spectrum={kev: [50], share: [1]}", "simulation.spectrum.share is not a setting."),
    ],
)
def test_a_fault_within_the_form_that_was_meant_is_named(setting, start):
    assert refusal(setting).startswith(start)
