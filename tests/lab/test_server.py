"""The preview's server answers only to its token, sets only the controls, and saves what it shows."""

import json
import shlex
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import yaml

import cbct_mbir
from cbct_mbir.errors import InputError
from cbct_mbir.io.claim import claimed
from cbct_mbir.io.configs.layers import mapping_layer
from cbct_mbir.preview.server import application, listening_socket
from cbct_mbir.preview.session import opened_session
from cbct_mbir.projector.cpu import CpuBackend
from tests.builders import relative_error
from tests.lab.scenes import merged, write_scene

REGION = {"center_mm": [1, -2, 1.5], "size_mm": [1.4, 6, 8], "voxel_mm": 0.2}


@pytest.fixture(autouse=True)
def config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_scene("a scan.h5", 0, axis_shift=2)


@contextmanager
def served(config, output=None):
    options = {"calibration_path": None, "auto": False, "force": False}
    with opened_session(
        Path("a scan.h5"), [mapping_layer(config)], output, CpuBackend(), **options
    ) as session:
        yield application(session, "token").test_client()


def image_in(response):
    assert response.status_code == 200, response.text
    facts = json.loads(response.headers["X-Image"])
    return np.frombuffer(response.data, "<f4").reshape(facts["height"], facts["width"]), facts


def test_nothing_is_served_without_the_token(config):
    with served(config) as client:
        for path in (
            "/",
            "/scan",
            "/toke/scan",
            "/tokens/",
            "/static/page.js",
            "/t%C3%B6ken/",
            "/other/frame/0",
        ):
            assert client.get(path).status_code == 403
        assert client.post("/save", json={}).status_code == 403
        with client.get("/token/") as page:
            assert page.status_code == 200 and "default-src 'self'" in page.headers["Content-Security-Policy"]
        assert client.get("/token/static/..%2Fserver.py").status_code == 404


def test_it_listens_on_loopback_and_names_a_port_that_is_taken():
    with listening_socket(0) as listener:
        host, port = listener.getsockname()
        with pytest.raises(InputError, match=f"Port {port}"):
            listening_socket(port)
    assert host == "127.0.0.1"


def test_only_the_controls_can_be_set(config):
    refused = [
        ({"scan": {"mask": {"file": "a scan.h5"}}}, "scan"),
        ({"axis": {"file": "a scan.h5"}}, "axis"),
        ({"method": "magic"}, "method"),
        ({"tilt": 30}, "5 degrees"),
        ({"method": "huber", "strength": -1}, "resolution_mm"),
        ({"region": REGION | {"voxel_mm": 1e-5}}, "too large"),
        ({"region": REGION | {"center_mm": [0, 90, 0]}}, "outside the field of view"),
    ]
    with served(config) as client:
        for choices, named in refused:
            response = client.post("/token/slice", json={"choices": choices})
            assert response.status_code == 400 and named in response.text, response.text
        assert "off the detector" in client.post("/token/config", json={"axis": 500}).text
        assert "-o FILE.yaml" in client.post("/token/save", json={}).text
        assert client.get("/token/frame/90").status_code == 400
    assert [path.name for path in Path().iterdir()] == ["a scan.h5"]


def test_the_saved_config_and_its_command_give_the_slice_that_was_shown(cli, config):
    del config["geometry"]["axis_column"]  # so that it is estimated
    choices = {"hardening": 0.1, "filter": "cosine", "region": REGION, "window": [0, 0.1]}
    with claimed(output := Path("my choice.yaml"), force=False), served(config, output) as client:
        assert client.get("/token/scan").json["findings"]["axis_column"]["source"] == "estimated"
        shown, facts = image_in(client.post("/token/slice", json={"choices": choices, "height_mm": 1.2}))
        client.post("/token/save", json={})
        saved = client.post("/token/save", json=choices).json
    assert output.read_text() == saved["yaml"]
    assert yaml.safe_load(saved["yaml"])["geometry"]["axis_column"] == pytest.approx(37.5, abs=0.1)
    cli.summary(*shlex.split(saved["command"])[1:])
    volume = cbct_mbir.read_volume("volume.h5")
    assert volume.values.shape == (7, 30, 40) and volume.config["output"] == {"window_per_mm": [0, 0.1]}
    assert (facts["z"], *facts["across"], *facts["up"]) == pytest.approx((1.2, -2.5, 5.5, -5, 1))
    assert relative_error(shown, volume.values[4]) < 1e-3

    with served(yaml.safe_load(saved["yaml"])) as client:
        assert client.get("/token/scan").json["region"]["across"] == pytest.approx([-2.5, 5.5])
        assert (
            image_in(client.post("/token/slice", json={"choices": {"region": "whole"}}))[1]["across"][1] > 14
        )


def test_a_file_that_appears_meanwhile_is_kept(config):
    with claimed(output := Path("chosen.yaml"), force=False), served(config, output) as client:
        output.write_text("a colleague's")
        assert "appeared" in client.post("/token/save", json={}).text
    assert output.read_text() == "a colleague's"


def test_frames_are_placed_in_the_stored_pixels(config):
    with served(merged(config, scan={"rows": [4, 30], "columns": [10, 70], "binning": 2})) as client:
        frame, facts = image_in(client.get("/token/frame/7"))
    stored = cbct_mbir.read_scan("a scan.h5").frames[7, 4:30, 10:70].reshape(13, 2, 30, 2).mean((1, 3))
    assert (facts["across"], facts["up"], facts["angle"]) == ([9.5, 69.5], [-29.5, -3.5], 28)
    assert relative_error(frame[::-1], stored / config["scan"]["air_level"]) < 2e-3


def test_a_solve_shows_progress_and_can_be_stopped(config):
    endless = {"tolerance": 0, "max_iterations": 10**6, "beta": 1e3, "solver": "nested-cg"}
    with served(merged(config, reconstruction=endless, scan={"binning": 2})) as client:
        answers = []
        asked = {"choices": {"method": "quadratic"}}
        solving = threading.Thread(
            target=lambda: answers.append(client.post("/token/slice", json=asked)), daemon=True
        )
        solving.start()
        while client.get("/token/progress").json.get("label") != "Iterations":
            assert solving.is_alive(), answers[0].text
            time.sleep(0.02)
        client.post("/token/stop")
        solving.join()
        assert answers[0].status_code == 409 and client.get("/token/progress").json == {}
        assert image_in(client.post("/token/slice", json={"choices": {}}))[1]["method"] == "fdk"
