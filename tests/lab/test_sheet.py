"""`preview --vary` draws what `reconstruct` would give for each value."""

import numpy as np
import pytest
import yaml
from PIL import Image

import cbct_mbir
from cbct_mbir.config.variations import variations
from cbct_mbir.jobs import contact_sheet
from tests.builders import relative_error
from tests.lab.scenes import merged, write_scene


@pytest.fixture
def job(tmp_path):
    config = merged(
        write_scene(tmp_path / "$scan^{.h5", 0, gain_error=0.01), reconstruction={"method": "auto"}
    )
    (tmp_path / "job.yaml").write_text(yaml.safe_dump(config))
    return ["preview", tmp_path / "$scan^{.h5", "-c", tmp_path / "job.yaml", "-o", tmp_path / "sheet.png"]


def test_values_may_be_lists_words_and_numbers():
    assert variations(["a.b=[1],[1, 0.5]", "c.d=wiener-fdk, 1e-3"]) == [
        ("a.b=[1]", "c.d=wiener-fdk"),
        ("a.b=[1]", "c.d=0.001"),
        ("a.b=[1, 0.5]", "c.d=wiener-fdk"),
        ("a.b=[1, 0.5]", "c.d=0.001"),
    ]


def test_a_wrong_value_spoils_no_other_panel_and_the_scan_is_loaded_once_for_each_binning(
    cli, job, monkeypatch
):
    drawn, loadings, load = [], [], contact_sheet.Explorer
    monkeypatch.setattr(contact_sheet, "plot_sheet", lambda *arguments: drawn.extend(arguments))
    monkeypatch.setattr(contact_sheet, "Explorer", lambda *a, **k: loadings.append(1) or load(*a, **k))
    varied = ["--vary=scan.binning=1,2", "--vary=geometry.axis_column=30,35.5,37"]
    cli.summary(*job, *varied, "--set=scan.suppress_rings=true")
    _, panels, columns, title, _ = drawn
    assert (len(panels), columns, len(loadings)) == (6, 3, 2) and "fdk" in title
    for binning, (label, image, grid) in zip((1, 2), panels[1::3], strict=True):
        assert label.startswith(f"binning = {binning}\naxis_column = 35.5")
        settings = {"scan": {"binning": binning, "suppress_rings": True}, "reconstruction": {"method": "fdk"}}
        truth = cbct_mbir.reconstruct(job[1], merged(cbct_mbir.read_config(job[3]), **settings)).values
        assert relative_error(image, truth[len(truth) // 2]) < 1e-3 and truth.shape[1:] == grid.shape[1:]


def test_a_tilt_that_is_too_far_is_loaded_anew_and_a_strength_takes_the_default_method(cli, job):
    summary = cli.summary(*job, "--vary=geometry.tilt_deg=0,12")
    assert [panel["method"] for panel in summary["panels"]] == ["fdk", "fdk"]
    summary = cli.summary(*job, "--force", "--vary=reconstruction.beta=1e3,1e5", "--set=scan.rows=[20,21]")
    sharp, smooth = summary["panels"]
    assert sharp["method"] != "fdk" and sharp["resolution_mm"] < smooth["resolution_mm"]


def test_the_picture_is_drawn_and_is_not_replaced_unasked(drawing_cli, job):
    drawing_cli.summary(*job, "--vary=geometry.axis_column=34,35,36,37,38")
    assert np.asarray(Image.open(job[-1]).convert("L")).std() > 30
    assert "--force" in drawing_cli.refusal(*job, "--vary=geometry.axis_column=34,35")


@pytest.mark.parametrize(
    ("words", "named"),
    [
        (["--vary=axis=1,2"], "SECTION.KEY=A,B,C"),
        (["--vary=geometry.axis_column="], "SECTION.KEY=A,B,C"),
        (["--vary=geometry.axis_colum=1,2"], "Did you mean geometry.axis_column"),
        (["--vary=geometry.axis_column=1,left"], "--vary geometry.axis_column=left"),
        (["--vary=scan.binning=1,2", "--vary=scan.binning=3"], "twice"),
        (["--vary=scan.binning=1,2", "-o", "sheet.yaml"], "-o sheet.png"),
        (["--vary=output.bits=8,16"], "does not change"),
        (["-o", "volume.h5"], "FILE.yaml"),
    ],
)
def test_mistakes_are_named(cli, job, words, named, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    assert named in cli.refusal(*job, *words)
