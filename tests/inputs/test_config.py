import re
from pathlib import Path

import pytest
import tifffile
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from cbct_mbir.config.dump import dump_config
from cbct_mbir.config.layers import Layer
from cbct_mbir.config.validation import validate
from cbct_mbir.errors import InputError
from cbct_mbir.settings import Config
from tests.builders import load_config

ROOT = Path(__file__).parents[2]
TEXT = "# Größe\ngeometry:\n  pixel_mm: 0.388\n  axis_column: 010\nreconstruction:\n  beta: 1e6\n"
KEYS = [
    (section, key)
    for section, values in Config.model_validate({"simulation": {}, "output": {}}).model_dump().items()
    for key in values
]


def read(text):
    return validate([Layer.from_text("job.yaml", text)])


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_as_people_save_them(tmp_path, encoding, newline):
    (tmp_path / "job.yaml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    config = load_config([tmp_path / "job.yaml"])
    assert (config.geometry.pixel_mm, config.geometry.axis_column, config.reconstruction.beta) == (
        0.388,
        10,
        1e6,
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("geometry:\n  pixel_mm: 1\n  pixel_mm: 2", "line 3: pixel_mm is repeated from line 2"),
        ("geometry:\n\tpixel_mm: 1", "line 2: YAML takes spaces, not tabs"),
        (
            "geometry:\n  pixel_mm: 0,388",
            "line 2: geometry.pixel_mm is '0,388'. Write numbers with a decimal point",
        ),
        (
            "geometry:\n  pixle_mm: 1",
            "line 2: geometry.pixle_mm is not a setting. Did you mean geometry.pixel_mm?",
        ),
        ("volume:\n  beta: 1", "Did you mean reconstruction.beta?"),
        ("geometry:\n  angles_deg: {start: 0, stpe: 1}", "Did you mean geometry.angles_deg.step?"),
        ("geometry:\n  pixel_mm: [1, -2]", "geometry.pixel_mm[1] is -2"),
        ("geometry:\n  pixel_mm: yes", "needs a number"),
        ("geometry:\n  pixel_mm: .nan", "geometry.pixel_mm"),
        ("reconstruction: {beta: 1, resolution_mm: 1}", "not both"),
        ("a: &a [*a]", "line 1: more than"),
        (
            "a0: &a0 [1]\n" + "".join(f"a{n}: &a{n} [{f'*a{n - 1}, ' * 30}]\n" for n in range(1, 9)),
            "counting aliases",
        ),
        ("a: " + "[" * 5000, "nested"),
        ("- 1", "must hold sections"),
    ],
    ids=lambda value: value[:30],
)
def test_refusals_give_the_line_and_the_fix(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(text)


def test_later_layers_win_and_replace_their_alternatives(tmp_path):
    (tmp_path / "a.yaml").write_text(TEXT + "system: {source_blur_fwhm_mm: 1}\nscan: {air_level: 5}")
    (tmp_path / "b.yaml").write_text(
        "reconstruction: {resolution_mm: 0.3}\nsystem: {focal_spot_fwhm_mm: 2}\ngeometry:"
    )
    overrides = ["geometry.pixel_mm=[1, 2]", "scan.air_level=null", "scan.pattern=*.tif"]
    config = load_config([tmp_path / "a.yaml", tmp_path / "b.yaml"], overrides)
    assert (config.reconstruction.beta, config.reconstruction.resolution_mm) == (None, 0.3)
    assert (config.system.source_blur_fwhm_mm, config.system.focal_spot_fwhm_mm) == (None, 2)
    assert (config.geometry.pixel_mm, config.geometry.axis_column) == ((1, 2), 10)
    assert (config.scan.air_level, config.scan.pattern) == (None, "*.tif")


def test_a_spot_picture_is_taken_into_the_config(tmp_path):
    tifffile.imwrite(tmp_path / "spot.tif", [[1.0, 2.0] * 50] * 4, photometric="minisblack")
    (tmp_path / "a.yaml").write_text("system: {focal_spot_image: {file: spot.tif, pixel_mm: 0.01}}")
    spot = load_config([tmp_path / "a.yaml"]).system.focal_spot_image
    assert (spot.pixel_mm, spot.values) == ((0.01, 0.02), ((1.0,) * 50,) * 4)


scalars = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text()
    | st.sampled_from(["auto", "1e6", "on"])
)
values = st.recursive(
    scalars, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=2)
)


@settings(max_examples=400, derandomize=True, deadline=None)
@given(key=st.sampled_from(KEYS), value=values)
def test_any_value_is_refused_or_survives_being_stored(key, value):
    try:
        config = read(yaml.safe_dump({key[0]: {key[1]: value}}))
    except InputError as error:
        assert "job.yaml" in str(error)
    else:
        assert read(dump_config(config)) == config


@settings(max_examples=300, derandomize=True, deadline=None)
@given(place=st.integers(0, len(TEXT)), junk=st.text(":-[]{}&*!#|>'\"%@`,?\n\t e1.\0", max_size=6))
def test_any_typo_gives_a_config_or_a_refusal(place, junk):
    try:
        assert isinstance(read(TEXT[:place] + junk + TEXT[place:]), Config)
    except InputError as error:
        assert "job.yaml" in str(error)


def test_every_shipped_config_loads():
    paths = list((ROOT / "configs").rglob("*.yaml"))
    assert all(load_config([path]) != Config() for path in paths)
    assert paths


def test_the_manual_describes_every_key():
    manual = (ROOT / "docs/reference/config.md").read_text()
    assert [key for _, key in KEYS if f"`{key}`" not in manual] == []
