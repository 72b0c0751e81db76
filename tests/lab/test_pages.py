"""The preview's page and a batch's page, used in Chromium as an operator would."""

import json
import os
import re
import shlex
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
import yaml

import cbct_mbir
from tests.lab.scenes import merged, write_scene
from tests.scans import command_line

pytestmark = pytest.mark.browser

NAME = "<i>a & b.h5"


@pytest.fixture
def page(tmp_path, monkeypatch):
    """A page that fails its test if a script fails, or if anything is fetched from another host."""
    from playwright.sync_api import expect, sync_playwright

    monkeypatch.chdir(tmp_path)
    expect.set_options(timeout=60_000)
    path, faults = os.environ.get("CHROMIUM") or shutil.which("chromium"), []
    assert path, "install Chromium, or name it in CHROMIUM"
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=path).new_page(viewport={"width": 1400, "height": 850})
        page.set_default_timeout(60_000)
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda message: "Content Security" in message.text and faults.append(message.text))
        page.on(
            "request",
            lambda sent: urlsplit(sent.url).hostname in (None, "127.0.0.1") or faults.append(sent.url),
        )
        yield page
    assert not faults


@contextmanager
def previewed(page, config, *words):
    Path("job.yaml").write_text(yaml.safe_dump(config))
    line = command_line("preview", NAME, "-c", "job.yaml", "--no-browser", "--json", *words, draws=True)
    with subprocess.Popen(line, stdout=subprocess.PIPE) as server:
        try:
            page.goto(json.loads(server.stdout.readline())["address"])
            settle(page)
            yield server
        finally:
            server.terminate()
    assert server.returncode == 0 and not list(Path().glob(".*"))


def settle(page):
    page.wait_for_selector("body[aria-busy=false]")


def enter(page, name, text):
    page.fill(f"#{name}", str(text))
    page.keyboard.press("Enter")
    settle(page)


def point(page, right, up, panel=0):
    """Move to a place, in shares of the panel from its middle, and return the numbers read out there."""
    box = page.locator("main:visible canvas").nth(panel).bounding_box()
    page.mouse.move(box["x"] + box["width"] * (0.5 + right), box["y"] + box["height"] * (0.5 - up))
    return [
        float(each) for each in re.findall(r"-?[\d.]+(?:e-\d+)?", page.inner_text("main:visible .readout"))
    ]


def grey_at(page, right, up):
    script = """(canvas, [right, up]) =>
        canvas.getContext("2d")
            .getImageData(canvas.width * (0.5 + right), canvas.height * (0.5 - up), 1, 1).data[0]"""
    return page.locator("main:visible canvas").first.evaluate(script, [right, up])


def test_from_a_wrong_axis_to_a_saved_region(page, cli):
    from playwright.sync_api import expect

    true = write_scene(NAME, 0, axis_shift=2)
    with previewed(page, merged(true, geometry={"axis_column": 34.5}), "-o", "chosen.yaml"):
        assert page.inner_text("h1") == NAME and page.inner_text("#warning-count") == "1"
        enter(page, "control-height", 3)
        enter(page, "compare-values", "35.5, 36.5, 37.5")
        assert page.locator("#slice canvas").count() == 3 and len(point(page, 0.1, 0.1, panel=1)) == 2 + 3
        page.locator("figcaption", has_text="axis 37.5").get_by_text("Use").click()
        settle(page)
        assert page.locator("#slice canvas").count() == 1 and page.input_value("#control-axis") == "37.5"

        page.click("#region-draw")
        left, top, _ = point(page, -0.1, 0.2)
        page.mouse.down()
        right, bottom, _ = point(page, 0.25, -0.05)
        page.mouse.up()
        enter(page, "region-voxel", 0.25)
        page.click("#region-show")
        settle(page)
        chosen = page.inner_text("#yaml")
        page.reload()
        settle(page)
        expect(page.locator("#yaml")).to_have_text(chosen, use_inner_text=True)
        point(page, 0, 0)
        page.mouse.down(button="right")
        point(page, 0.1, 0)
        page.mouse.up(button="right")
        widest = point(page, 0.3, 0)[0]
        page.mouse.wheel(0, -100)
        assert point(page, -0.3, 0)[0] > left + right - widest + 0.5
        places = [(0.013, 0.021), (-0.22, 0.31), (0.3, -0.27)]
        readings = [point(page, *place) for place in places]
        low, high = (float(page.input_value(f"#slice .{end}")) for end in ("low", "high"))
        greys = [np.clip(255 * (value - low) / (high - low), 0, 255) for _, _, value in readings]
        assert [grey_at(page, *place) for place in places] == pytest.approx(greys, abs=12)
        height = float(re.search(r"z = (\S+)", page.inner_text("#slice figcaption"))[1])
        page.click("#save")
        expect(page.locator("#saved")).to_have_text("Saved as chosen.yaml")
        command = page.inner_text("#command")

    cli.summary(*shlex.split(command)[1:])
    volume = cbct_mbir.read_volume("volume.h5")
    corner = np.subtract(volume.origin_mm[1:], 0.125)
    assert [*corner, *(corner + np.multiply(volume.values.shape[1:], 0.25))] == pytest.approx(
        [bottom, left, top, right], abs=0.15
    )
    for x, y, value in readings:  # a place is read out to 0.01 mm, so it may be the neighbour's
        near = [
            np.rint((np.add([height, y, x], slip) - volume.origin_mm) / 0.25).astype(int)
            for slip in np.mgrid[0:1, -1:2, -1:2].reshape(3, -1).T * 0.005
        ]
        assert min(abs(volume.values[tuple(index)] - value) for index in near) < 2e-5


def test_frames_findings_mistakes_and_a_download(page):
    from playwright.sync_api import expect

    config = merged(
        write_scene(NAME, 1), volume={"shape": [5, 20, 30], "voxel_mm": 0.3, "center_mm": [2, 0, 1]}
    )
    with previewed(page, config) as server:
        assert point(page, 0, 0)[:2] == pytest.approx([1, 0], abs=0.03)
        page.click("#region-clear")
        settle(page)
        assert point(page, 0, 0)[:2] == pytest.approx([0, 0], abs=0.1)
        enter(page, "control-hardening", "0,1")
        expect(page.locator("#error")).to_contain_text("decimal point")
        enter(page, "control-tilt", 20)
        expect(page.locator("#error")).to_contain_text("within 5 degrees")
        page.get_by_label("Reset tilt").click()
        before = point(page, 0.01, 0.01)[2]
        page.get_by_label("Slider for hardening").fill("0.3")
        settle(page)
        assert point(page, 0.01, 0.01)[2] > 1.1 * before and page.is_hidden("#error")
        with page.expect_download() as download:
            page.click("#save")
        assert yaml.safe_load(download.value.path().read_text())["scan"]["beam_hardening"] == [1, 0.3]

        page.click("text=Frames")
        enter(page, "control-view", 11)
        expect(page.locator("#frames figcaption")).to_contain_text("View 11 at 44 degrees")
        column, row, value = point(page, 0.11, 0.06)
        assert value == pytest.approx(
            cbct_mbir.read_scan(NAME).frames[11, int(row), int(column)] / 1e5, rel=3e-3
        )
        page.click("text=Findings")
        expect(page.locator("tr", has_text="axis_column")).to_contain_text("given")
        expect(page.locator("#evidence")).not_to_have_js_property("naturalWidth", 0)

        server.terminate()
        server.wait()
        page.click("[data-tab=slice]")
        enter(page, "control-axis", 30)
        expect(page.locator("#error")).to_contain_text("has ended")


def test_a_slow_method_shows_progress_and_stops(page):
    from playwright.sync_api import expect

    endless = {"tolerance": 0, "max_iterations": 10**6, "beta": 1e3, "solver": "nested-cg"}
    with previewed(page, merged(write_scene(NAME, 2), reconstruction=endless, scan={"binning": 2})):
        for stop in (lambda: page.click("#stop"), lambda: page.select_option("#control-method", "fdk")):
            page.select_option("#control-method", "quadratic")
            expect(page.locator("#status")).to_contain_text("Iterations")
            stop()
            settle(page)
            assert page.is_hidden("#stop") and page.is_hidden("#error")
        assert page.inner_text("#status").startswith("Done")
        page.select_option("#control-method", "quadratic")  # and the command ends in the middle of a solve
        expect(page.locator("#status")).to_contain_text("Iterations")


def test_a_batchs_page_stands_alone(page, cli):
    Path("job.yaml").write_text(yaml.safe_dump(write_scene(NAME, 3)))
    cli.invoke("batch", NAME, "<img src=x onerror=alert(1)>", "-c", "job.yaml", "-o", "out")
    page.goto(Path("out/index.html").absolute().as_uri())
    assert page.locator("h2").all_inner_texts() == ["failed <img src=x onerror=alert(1)>", "sound <i>a & b"]
    assert all(page.locator("img").evaluate_all("images => images.map(image => image.naturalWidth)"))
    assert page.locator("img").count() == 3
