"""The HTML report, in a real browser."""

import base64
import io
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from cmap import Colormap
from PIL import Image
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.wait import WebDriverWait

from coverblip_dist.geometry import Geometry
from coverblip_dist.report import planes
from coverblip_dist.report.colours import LEVELS, Scale
from coverblip_dist.report.page import render_report
from coverblip_dist.stores import result
from coverblip_dist.stores.result import ResultStore
from tests.conftest import missing
from tests.support.stored import complex_noise, random_maps, store_result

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
    open_page(browser, tmp_path, store_result(tmp_path / "r.zarr", maps, geometry, **attributes))


def open_page(browser, tmp_path, store):
    page = render_report(ResultStore.open(store), "sub-01")
    (tmp_path / "report.html").write_text(page, encoding="utf-8")
    browser.get((tmp_path / "report.html").as_uri())
    settle(browser)


def settle(browser):
    drawn = "return document.body.dataset.ready === 'true'"
    WebDriverWait(browser, 60, 0.02).until(lambda _: browser.execute_script(drawn))


def find(browser, selector):
    return browser.find_elements(By.CSS_SELECTOR, selector)


def text(browser, selector):
    return [element.text for element in find(browser, selector)]


def pixels(browser, name, view=0):
    """(row, column, 3) colours on the screen, at the centres of a map's voxels."""
    settle(browser)
    canvas = find(browser, f"[data-map={name}] canvas")[view]
    screen = np.asarray(Image.open(io.BytesIO(canvas.screenshot_as_png)).convert("RGB"), int)
    sizes = (int(canvas.get_attribute(side)) for side in ("height", "width"))
    centres = (
        (np.arange(n) + 0.5) * side / n for n, side in zip(sizes, screen.shape, strict=False)
    )
    return screen[np.ix_(*(centre.astype(int) for centre in centres))]


def pointer(browser, row, column, view=0):
    """Actions that start by moving to a voxel of the T1 map."""
    canvas = find(browser, "[data-map=t1_ms] canvas")[view]
    right, down = (
        int(((index + 0.5) / int(canvas.get_attribute(side)) - 0.5) * canvas.size[side])
        for index, side in ((column, "width"), (row, "height"))
    )
    return webdriver.ActionChains(browser, 0).move_to_element_with_offset(canvas, right, down)


def brightest(browser, view=0):
    brightness = pixels(browser, "t1_ms", view).sum(-1)
    return np.argwhere(brightness == brightness.max()).tolist()


def test_paging_orientation_and_background(browser, tmp_path):
    """Axis 0 runs to the right of the body and axis 1 to its front."""
    maps = random_maps((3, 4, 6))
    maps["t1_ms"][:], maps["mask"][:] = 500, True
    maps["t1_ms"][2, 0, 5] = 5000  # on the left, at the front
    maps["t1_ms"][1, 3, 0], maps["mask"][1, 2, 0] = np.nan, False
    show(browser, tmp_path, maps, Geometry(affine=np.diag([3.0, 2, 5, 1])))

    def black():
        return np.argwhere(pixels(browser, "t1_ms").sum(-1) == 0).tolist()

    assert (text(browser, ".controls output"), black()) == (["Slice 1"], [[5, 0], [5, 1]])
    browser.find_element(By.ID, "hide-background").click()
    assert black() == [[5, 0]]
    browser.find_element(By.TAG_NAME, "body").send_keys(Keys.RIGHT)
    assert (brightest(browser), text(browser, ".controls output")) == ([[0, 3]], ["Slice 2"])


def test_values_under_the_pointer_and_windows(browser, tmp_path):
    maps = random_maps((1, 5, 7))
    maps["mask"][:], maps["t1_ms"][:] = True, 500
    maps["t1_ms"][0, 3, 5], maps["t2_ms"][0, 3, 5], maps["pd"][0, 3, 5] = 1234, 56.78, 3e-9 + 4e-9j
    maps["fit"][:], maps["fit"][0, 3, 5] = 0.9995, 0.99
    show(browser, tmp_path, maps)
    pointer(browser, 3, 5).perform()
    assert text(browser, "#place") == ["Voxel (3, 5)"]
    expected = ["1234 ms", "56.78 ms", "5e-9 a.u.", "14.11 % (fit 0.9900)"]
    assert text(browser, "#values td")[:4] == expected
    fit = pixels(browser, "fit").sum(-1)
    assert fit[3, 5] > 2 * np.median(fit)

    usual = pixels(browser, "t1_ms")
    low, high = find(browser, "[data-map=t1_ms] input")
    for box, limit in ((high, "1500"), (low, "1000")):
        box.send_keys(Keys.CONTROL, "a", Keys.NULL, limit, Keys.ENTER)
    colours = Scale("T1", "ms", "crameri:lipari", 1000, 1500, logarithmic=True).colours()
    np.testing.assert_array_equal(pixels(browser, "t1_ms")[3, 4:6], colours[[0, 119]])
    pointer(browser, 1, 1).click_and_hold().move_by_offset(60, 0).release().perform()
    assert float(low.get_attribute("value")) < 950 and float(high.get_attribute("value")) > 1550
    pointer(browser, 1, 1).double_click().perform()
    np.testing.assert_array_equal(pixels(browser, "t1_ms")[2:], usual[2:])


def curve(browser, name):
    points = browser.find_element(By.ID, name).get_attribute("points").split()
    return -np.array([float(point.split(",")[1]) for point in points])


@pytest.mark.parametrize(("most", "place"), [(10**6, "(1, 4, 5)"), (200, "(2, 3, 5), the nearest")])
def test_a_click_in_a_volume_moves_three_planes_and_shows_the_signal(
    browser, tmp_path, monkeypatch, most, place
):
    monkeypatch.setattr(result, "MOST_COEFFICIENTS", most)
    maps, basis = random_maps((1, 5, 7, 6)), complex_noise((30, 3))
    maps["t1_ms"][:], maps["mask"][:] = 500, True
    maps["t1_ms"][0, 1, 4, 5] = 5000
    signals = [complex_noise((1, 5, 7, 6, 3), seed) for seed in (1, 2)]
    maps["mask"][0, 0], maps["mask"][0, 2, 5] = False, False  # leaves one nearest kept voxel
    show(browser, tmp_path, maps, Geometry(affine=np.eye(4)), signals=(*signals, basis))
    find(browser, ".plane")[0].send_keys(Keys.END)
    assert brightest(browser) == [[2, 3]]
    pointer(browser, 2, 3).click().perform()
    assert [brightest(browser, view) for view in (1, 2)] == [[[0, 3]], [[0, 2]]]
    assert text(browser, ".controls output") == ["Axis 2: 5", "Axis 1: 4", "Axis 0: 1"]
    assert text(browser, "[data-map=t1_ms] .side") == ["A", "R", "S", "R", "S", "A"]

    assert place in text(browser, "#signal-place")[0]
    voxel = (0, *map(int, place[1:8].split(",")))
    zero = curve(browser, "zero")[0]
    drawn = [
        curve(browser, name) - zero + 1j * (curve(browser, f"{name}-imaginary") - zero)
        for name in ("measured", "matched")
    ]
    expected = np.ravel([basis @ signal[voxel] for signal in signals])
    factor = np.vdot(expected, drawn) / np.vdot(expected, expected)
    np.testing.assert_allclose(np.ravel(drawn), factor * expected, atol=0.3)
    assert abs(np.ravel(drawn)).max() > 50


def test_every_part_shows_and_users_text_stays_text(browser, tmp_path):
    motion = {"first_frames": [0, 9], "rotation_deg": [0, 3], "shift_mm": [[0, 0], [1, -2]]}
    show(
        browser,
        tmp_path,
        random_maps((1, 5, 7), ["t2_ms", MARKUP]),
        objective=[9.0, 2.0, 0.5],
        warnings=[f"</script>{MARKUP}"],
        notes=[MARKUP],
        settings={"method": "coverblip", MARKUP: MARKUP},
        parameter_ranges={MARKUP: [1, 2]},
        sources={"scan": "meas_Doe_Jane.dat"},
        misfit=1.234,
        misfit_by_frame=[1.0, None, *[2.5] * 18],
        misfit_by_radius={"radius": [0.5, 1.5], "misfit": [3.0, 1.0]},
        corrections={"motion": motion, "delay": {"delay_us": [4, 1.5]}, "spikes": {"n": MARKUP}},
    )
    for section in ("warnings", "maps", "corrections", "notes", "settings"):
        assert MARKUP in browser.find_element(By.ID, section).text
    assert "left and right are unknown" in browser.find_element(By.ID, "maps").text
    assert "misfit is 1.23" in browser.find_element(By.ID, "misfit").text
    assert "4, 1.5" in text(browser, "#corrections td")
    assert all(text(browser, "#corrections .note, #misfit .note"))
    charts = [image.get_attribute("src") for image in find(browser, "img")]
    assert len(charts) == 5 and b"about axis 2" in base64.b64decode(charts[3].split(",")[1])
    assert browser.execute_script("return [...document.images].every(i => i.naturalWidth)")
    assert browser.title == "sub-01: MR Fingerprinting maps"
    assert browser.get_log("browser") == []
    assert "Doe" not in browser.page_source


def test_a_result_of_the_first_release_has_a_page(browser, tmp_path):
    open_page(browser, tmp_path, Path(__file__).parents[1] / "fixtures/format-1/result.zarr")
    assert pixels(browser, "t1_ms").any()
    assert np.ptp(curve(browser, "matched")) > 50
    assert browser.get_log("browser") == []


def test_a_result_without_any_estimate_has_a_page(browser, tmp_path):
    maps = {name: np.full_like(values, np.nan) for name, values in random_maps((1, 4, 4)).items()}
    maps["mask"][:] = False
    show(browser, tmp_path, maps)
    assert not pixels(browser, "t2_ms").any()


def test_a_large_volume_shows_some_planes_at_full_resolution(browser, tmp_path, monkeypatch):
    monkeypatch.setattr(planes, "MOST_VALUES", 100_000)
    maps = random_maps((1, 35, 41, 33))
    maps["mask"][0, 9, 30, 16] = True
    show(browser, tmp_path, maps)
    assert "3 of 33, 5 of 41, 5 of 35 planes" in text(browser, "#maps")[0]
    assert (tmp_path / "report.html").stat().st_size < 4 * planes.MOST_VALUES
    pointer(browser, 9, 30).perform()
    assert text(browser, "#place") == ["Voxel (9, 30, 16)"]
    shown = float(text(browser, "#values td")[0].removesuffix("ms"))
    assert shown == pytest.approx(maps["t1_ms"][0, 9, 30, 16], rel=6e-4)


@pytest.mark.parametrize("table", ["crameri:lipari", "crameri:navia"])
def test_relaxation_times_follow_the_recommended_curve(table):
    """Half of the colours lie below 1/e of the upper limit, and the rest go with the logarithm."""
    scale = Scale("T", "ms", table, 0, 1000, logarithmic=True)
    values = 1000 * np.array([0.5 / np.e, 1 / np.e, np.exp(-0.5), 1])
    expected = 255 * Colormap(table)(np.array([0.25, 0.5, 0.75, 1]))[:, :3]
    levels = np.minimum(LEVELS * values / 1000, LEVELS - 1).astype(int)
    np.testing.assert_allclose(scale.colours()[levels], expected, atol=4)
    assert scale.colours().sum(axis=1).min() > 0
