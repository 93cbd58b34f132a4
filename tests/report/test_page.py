"""The HTML report, in a real browser."""

import io
import os
import shutil

import numpy as np
import pytest
from cmap import Colormap
from PIL import Image
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

from coverblip_dist.geometry import Geometry
from coverblip_dist.report import planes
from coverblip_dist.report.colours import LEVELS, Scale
from coverblip_dist.report.page import render_report
from coverblip_dist.stores.result import ResultStore
from tests.conftest import missing
from tests.support.stored import random_maps, store_result

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --window-size=1300,1000"
)
MARKUP = "<img src=x onerror=\"document.title='ran'\"> & {{ 7 * 7 }} $x^$"


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        missing("chromium and chromedriver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in (*FLAGS.split(), f"--user-data-dir={tmp_path_factory.mktemp('profile')}"):
        options.add_argument(flag)
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")  # Chromium will not start as root otherwise
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


def show(browser, tmp_path, maps, geometry=None, **attributes):
    store = ResultStore.open(store_result(tmp_path / "result.zarr", maps, geometry, **attributes))
    (tmp_path / "report.html").write_text(render_report(store, "sub-01"), encoding="utf-8")
    browser.get((tmp_path / "report.html").as_uri())


def pixels(browser, name, rows, columns):
    """(row, column, 3) colours on the screen, at the centres of a map's voxels."""
    picture = browser.find_element(By.CSS_SELECTOR, f"[data-map={name}] .picture")
    screen = np.asarray(Image.open(io.BytesIO(picture.screenshot_as_png)).convert("RGB"), int)
    down = ((np.arange(rows) + 0.5) * screen.shape[0] / rows).astype(int)
    across = ((np.arange(columns) + 0.5) * screen.shape[1] / columns).astype(int)
    return screen[np.ix_(down, across)]


def test_paging_orientation_and_background(browser, tmp_path):
    """Axis 0 runs to the right of the body and axis 1 to its front."""
    maps = random_maps((3, 4, 6))
    maps["t1_ms"][:], maps["mask"][:] = 500, True
    maps["t1_ms"][2, 0, 5] = 5000  # on the left, at the front
    maps["t1_ms"][1, 3, 0], maps["mask"][1, 2, 0] = np.nan, False
    show(browser, tmp_path, maps, Geometry(affine=np.diag([3.0, 2, 5, 1])))
    label = browser.find_element(By.ID, "plane-label")

    def black():
        return np.argwhere(pixels(browser, "t1_ms", 6, 4).sum(-1) == 0).tolist()

    assert (label.text, black()) == ("Slice 1", [[5, 0], [5, 1]])
    browser.find_element(By.ID, "hide-background").click()
    assert black() == [[5, 0]]
    browser.find_element(By.ID, "next").click()
    brightness = pixels(browser, "t1_ms", 6, 4).sum(-1)
    assert label.text == "Slice 2"
    assert np.argwhere(brightness == brightness.max()).tolist() == [[0, 3]]
    browser.find_element(By.TAG_NAME, "body").send_keys(Keys.LEFT, Keys.LEFT, Keys.LEFT)
    assert label.text == "Slice 0"
    caption = browser.find_element(By.CSS_SELECTOR, "[data-map=t1_ms] figcaption")
    assert caption.text == "T1 ms"


def test_every_part_shows_and_users_text_stays_text(browser, tmp_path):
    signal = [np.sin(np.arange(30)).tolist(), np.cos(np.arange(30)).tolist()]
    example = {"slice": 0, "voxel": [1, 2], "measured": signal, "matched": signal}
    show(
        browser,
        tmp_path,
        random_maps((1, 5, 7), ["t2_ms", MARKUP]),
        objective=[9.0, 2.0, 0.5],
        warnings=[f"</script>{MARKUP}"],
        notes=[MARKUP],
        settings={"method": "coverblip", MARKUP: MARKUP},
        parameter_ranges={MARKUP: [1, 2]},
        examples=[{**example, "parameters": {"t2_ms": 80.0, MARKUP: 1.5}}],
        sources={"scan": "meas_Doe_Jane.dat"},
    )
    for section in ("warnings", "maps", "examples", "notes", "settings"):
        assert MARKUP in browser.find_element(By.ID, section).text
    assert "left and right are unknown" in browser.find_element(By.ID, "maps").text
    assert "T2 80 ms" in browser.find_element(By.ID, "examples").text
    for part in ("#convergence img", "#examples img", "[data-map=fit] img"):
        assert browser.find_element(By.CSS_SELECTOR, part).is_displayed()
    whole = "return [...document.images].every(i => i.naturalWidth && i.src.startsWith('data:'))"
    assert browser.execute_script(whole)
    assert browser.title == "sub-01: MR Fingerprinting maps"
    assert browser.get_log("browser") == []
    assert "Doe" not in browser.page_source


def test_a_result_without_any_estimate_has_a_page(browser, tmp_path):
    maps = {name: np.full_like(values, np.nan) for name, values in random_maps((1, 4, 4)).items()}
    maps["mask"][:] = False
    show(browser, tmp_path, maps)
    assert not pixels(browser, "t2_ms", 4, 4).any()


def test_the_page_is_bounded_whatever_the_volume(tmp_path, monkeypatch):
    monkeypatch.setattr(planes, "MOST_PIXELS", 100_000)
    monkeypatch.setattr(planes, "LONGEST_SIDE", 40)
    maps = random_maps((1, 65, 70, 64))
    store = ResultStore.open(store_result(tmp_path / "result.zarr", maps))
    chosen = planes.Planes.choose(store)
    expected = np.moveaxis(maps["t1_ms"][0, ::2, ::2][..., chosen.numbers], -1, 0)
    np.testing.assert_array_equal(chosen.read(store, "t1_ms"), expected)
    page = render_report(store, "")
    assert "12 of 64 planes" in page
    assert len(page) < 3 * planes.MOST_PIXELS


@pytest.mark.parametrize("table", ["crameri:lipari", "crameri:navia"])
def test_relaxation_times_follow_the_recommended_curve(table):
    """Half of the colours lie below 1/e of the upper limit, and the rest go with the logarithm."""
    scale = Scale("T", "ms", table, 0, 1000, logarithmic=True)
    values = 1000 * np.array([0.5 / np.e, 1 / np.e, np.exp(-0.5), 1])
    expected = 255 * Colormap(table)(np.array([0.25, 0.5, 0.75, 1]))[:, :3]
    np.testing.assert_allclose(scale.colours()[scale.levels(values) - 1], expected, atol=4)
    assert scale.levels(np.array([np.nan, 0, 1e9])).tolist() == [0, 1, LEVELS]
    assert scale.colours().sum(axis=1).min() > 0
