"""The jobs page and /docs in headless Chromium. `make test-browser` runs these."""

import io
import os
import re

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect, sync_playwright
from tensorly.datasets import load_indian_pines

from testbed.problems import Trial
from testbed.servers import Service
from tests.helpers import ROOT, drawn_clip, npy, running_job, small_trial, tool
from tests.service.test_proxies import Nginx
from unsketch import Operator
from unsketch.files import open_tensor, write_sketch
from unsketch.spec import Origin

pytestmark = pytest.mark.browser
HOSTILE = '<img src=x onerror="document.title=1"> & "so on"'
expect.set_options(timeout=120_000)


@pytest.fixture
def page():
    """Fails the test on any script error, and on any request that would leave loopback."""
    faults = []

    def keep_local(route):
        if route.request.url.startswith("http://127.0.0.1:"):
            route.continue_()
        else:
            faults.append(route.request.url)
            route.abort()

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=os.environ.get("CHROMIUM") or tool("chromium")
        )
        page = browser.new_page(viewport={"width": 1200, "height": 760})
        page.route("http*://**", keep_local)
        page.on("pageerror", faults.append)
        page.on(
            "console", lambda note: "Content Security" in note.text and faults.append(note.text)
        )
        yield page
        browser.close()
    assert not faults


def photograph(page, name):
    page.screenshot(path=ROOT / "screenshots" / f"{name}.png")


def test_a_result_can_be_browsed_and_downloaded(page, start):
    service, small = start(Service), small_trial()
    page.goto(service.url)
    expect(page.get_by_text("No jobs here")).to_be_visible()
    service.client.submit(small.operator, small.measurements, label="Test pattern")
    service.client.submit(Operator((8, 7, 6), 99), small.measurements, label="Wrong seed")
    pines = Trial.of(np.asarray(load_indian_pines().tensor)[:64, :64], 16384, 7)
    job = service.client.submit(pines.operator, pines.measurements, label="Indian Pines")
    page.get_by_text("Indian Pines").click()
    expect(page.locator("#verdict")).to_contain_text("Recovered approximately")
    expect(page.locator("#plane")).to_have_attribute("aria-label", "Slice :,:,100")
    page.get_by_label("Mode 2").fill("28")
    expect(page.locator("#plane")).to_have_attribute("aria-label", "Slice :,:,28")
    points = page.locator("#curve polyline").get_attribute("points").split()
    assert len(points) == job.wait().report.iterations
    expect(page.locator("#jobs")).to_contain_text("error about")
    photograph(page, "jobs-page")
    with page.expect_download() as download:
        page.get_by_text("Tensor (.npy)").click()
    np.testing.assert_array_equal(np.load(download.value.path()), job.tensor())

    page.get_by_label("Status").select_option("failed")
    expect(page.locator("#jobs li")).to_have_count(1)
    page.locator("#jobs a").click()
    expect(page.locator("#verdict")).to_contain_text("wrong seed")
    expect(page.get_by_text("Tensor (.npy)")).to_be_hidden()
    page.set_viewport_size({"width": 400, "height": 800})
    page.emulate_media(color_scheme="dark")
    photograph(page, "failed-on-a-phone")


def test_with_a_key_progress_is_live_and_labels_stay_text(page, start):
    service, small = start(Service, api_keys="page-key"), small_trial()
    done = service.client.submit(small.operator, small.measurements, label=HOSTILE)
    _, running = running_job(service.client, 600)
    page.goto(f"{service.url}/#{running.id}")
    for key in ("wrong", "page-key"):
        page.get_by_label("API key").fill(key)
        page.get_by_text("Show my jobs").click()
        expect(page.locator("#notice")).to_have_text(
            "That key is not known." if key == "wrong" else ""
        )
    verdict = page.locator("#verdict")
    expect(verdict).to_contain_text("Solving: iteration")
    expect(verdict).not_to_have_text(verdict.inner_text())
    photograph(page, "running")
    page.get_by_text("Cancel job").click()
    expect(verdict).to_contain_text("cancelled")

    page.get_by_text(HOSTILE).click()
    expect(page.locator("#title")).to_have_text(HOSTILE)
    expect(page.locator("#plane")).to_be_visible()
    assert (page.title(), page.locator("img").count()) == ("unsketch jobs", 0)
    with page.expect_download() as download:
        page.get_by_text("Tensor (.npy)").click()
    np.testing.assert_array_equal(np.load(download.value.path()), done.tensor())
    assert download.value.url.startswith(f"{service.url}/v1/")
    assert "page-key" not in download.value.url


def drop(page, name, content):
    transfer = page.evaluate_handle(
        """([name, bytes]) => {
            const transfer = new DataTransfer();
            transfer.items.add(new File([new Uint8Array(bytes)], name));
            return transfer;
        }""",
        [name, list(content)],
    )
    page.dispatch_event("body", "drop", {"dataTransfer": transfer})


def pixels(page):
    read = "c => [...c.getContext('2d').getImageData(0, 0, c.width, c.height).data]"
    return np.reshape(page.locator("#plane").evaluate(read), (-1, 4))[:, :3]


def test_a_newcomer_drops_a_colour_clip_behind_a_proxy_and_plays_it(page, start, tmp_path):
    nginx = start(Nginx, start(Service))
    grey = drawn_clip((48, 64, 8)).transpose(2, 0, 1)
    clip = np.stack([120 * grey, 60 * grey**2, 200 - 100 * grey], axis=3).clip(0, 255).astype("u1")
    operator, sketch = Operator(clip.shape, 1, "hadamard"), io.BytesIO()
    origin = Origin(axes=["time", "y", "x", "colour"], dtype="uint8", frame_rate=10, suffix=".mp4")
    write_sketch(sketch, operator, operator.measure(clip, clip.size // 6), origin)
    page.goto(f"{nginx.url}/unsketch")
    photograph(page, "empty")
    drop(page, "kiln.npz", sketch.getvalue())
    expect(page.locator("#plane")).to_have_attribute("aria-label", "Slice 4,:,:,:")
    assert np.abs(pixels(page) - clip[4].reshape(-1, 3)).mean() < 3
    expect(page.locator("#scale")).to_contain_text("255")
    page.get_by_text("Play").click()
    expect(page.locator("#plane")).to_have_attribute("aria-label", "Slice 1,:,:,:")
    page.get_by_text("Pause").click()
    expect(page.locator("#usage")).to_contain_text(re.compile(r"Stored[\d.]+ KiB of"))
    photograph(page, "colour-clip")
    with page.expect_download() as download:
        page.locator("#actions button").first.click()
    download.value.save_as(saved := tmp_path / download.value.suggested_filename)
    back = open_tensor(saved)
    assert (saved.suffix, back.origin.frame_rate) == (".mp4", 10)
    assert np.abs(np.asarray(back.tensor, float) - clip).mean() < 4
    page.goto(f"{nginx.url}/unsketch/docs")
    expect(page.get_by_text("Submit Job")).to_be_visible()


def test_a_file_of_readings_is_asked_about_then_found_and_deleted(page, start):
    service, small = start(Service), small_trial()
    service.client.submit(small.operator, small.measurements, label="Another")
    rng = np.random.default_rng(0)
    rows = "".join(f"{rng.normal(20):.2f},{value!r}\n" for value in small.measurements.tolist())
    page.goto(service.url)
    file = {"name": "Logger 2.csv", "mimeType": "text/csv", "buffer": f"temp,b\n{rows}".encode()}
    expect(page.locator("#drop")).to_be_visible()
    page.locator("#file").set_input_files(file)
    expect(page.locator("#upload-state")).to_contain_text("several columns of values: 'temp', 'b'")
    page.get_by_label("Column").fill("b")
    page.get_by_text("Recover", exact=True).click()
    page.get_by_label("Shape").fill("8 x 7 x 6")
    page.get_by_label("Seed").fill("0")
    photograph(page, "upload")
    page.get_by_text("Recover", exact=True).click()
    expect(page.locator("#verdict")).to_contain_text("Recovered exactly")
    expect(page.locator("#facts")).to_contain_text("260 readings from column 'b', lines 2 to 261")
    expect(page.locator("#jobs li")).to_have_count(2)
    page.get_by_label("Find by label").fill("logger")
    expect(page.locator("#jobs li")).to_have_count(1)
    page.on("dialog", lambda dialog: dialog.accept())
    page.get_by_text("Delete job").click()
    expect(page.get_by_text("No jobs here")).to_be_visible()
    assert [job.info.label for job in service.client.jobs()] == ["Another"]


def test_a_snapshot_and_its_mask_are_dropped_and_described(page, start):
    clip = 100 * drawn_clip((40, 48, 4))
    mask, snapshot = np.random.default_rng(0).random(clip.shape) < 0.5, io.BytesIO()
    Image.fromarray((mask * clip).sum(axis=2).round().astype("u2")).save(snapshot, "PNG")
    page.goto(start(Service).url)
    page.get_by_label("Effort").select_option("quick")
    drop(page, "shot.png", snapshot.getvalue())
    page.get_by_label("Shape").fill("40, 48, 4")
    page.locator("[name=kind]").select_option("mask")
    expect(page.get_by_label("Readout")).to_be_hidden()
    file = {"name": "mask.npy", "mimeType": "application/octet-stream", "buffer": npy(mask)}
    page.locator("[name=calibration]").set_input_files(file)
    photograph(page, "instrument")
    page.get_by_text("Recover", exact=True).click()
    expect(page.locator("#verdict")).to_contain_text("Recovered approximately", timeout=60_000)
    expect(page.locator("#facts")).to_contain_text("mask, calibration")
    expect(page.locator("#facts")).to_contain_text("quick")
    photograph(page, "snapshot")


def test_the_api_docs_work_offline(page, service):
    page.goto(f"{service.url}/docs")
    page.get_by_text("Submit Job").click()
    page.get_by_text("Try it out").click()
    page.get_by_text("Execute").click()
    expect(page.locator(".live-responses-table")).to_contain_text("202")
    photograph(page, "docs")
