"""The pages, used in a browser on a desktop and on a phone."""

import base64
import io
import json
import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from selenium.webdriver import ActionChains

import support
from batches import encode, manifest
from reference.cases import pictures
from studies import study

DAMAGED, TOP, LEFT = 9, 250, 330


@pytest.fixture(params=[1200, 390])
def visit(request, browser):
    """Opens a page at one width. Afterwards, it must fit that width, with text that can be read, and log no error."""
    screen = {"width": request.param, "height": 4000, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    browser.get_log("browser")
    yield lambda name: browser.get(Path(name).absolute().as_uri()) or browser
    assert browser.execute_script("return document.documentElement.scrollWidth") <= request.param
    heights = "return [...document.querySelectorAll('.plot text')].map(text => text.getBoundingClientRect().height)"
    assert min(filter(None, browser.execute_script(heights))) >= 11 and browser.get_log("browser") == []
    browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


def hover(page, element, across=0.5):
    ActionChains(page, 0).move_to_element_with_offset(
        element, round((across - 0.5) * element.size["width"]), 0
    ).perform()
    return page.find_element("css selector", ".tip").text


def pixels(image):
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(image.get_attribute("src").split(",")[1]))))


@pytest.fixture
def damaged(cli):
    """Lossless RGB clips that differ in one small square of one frame."""
    ref = pictures(1, 300, 420)[1].repeat(20, 0)
    test = ref.copy()
    test[DAMAGED, TOP : TOP + 20, LEFT : LEFT + 20] = 255
    for name, video in (("t.mkv", test), ("r.mkv", ref)):
        support.encode(name, [[frame] for frame in video], "rgb24", "libx264rgb", options={"qp": "0"})
    return test, ref


def test_the_page_shows_the_artefact_itself(cli, damaged, visit):
    status, out, _ = cli("score", "t.mkv", "r.mkv", "--html", "page.html", "--per-frame", "f.json")
    assert status == 0 and f"the worst frame is {DAMAGED}," in out
    page = visit("page.html")
    still = page.find_element("css selector", ".still")
    frame, left, top = map(int, re.search(r"Frame (\d+).* x (\d+), y (\d+)", still.text).groups())
    images = still.find_elements("css selector", ".crop img")
    assert frame == DAMAGED and top <= TOP < top + 256 - 20 and left <= LEFT < left + 320 - 20
    for image, video in zip(images, damaged[::-1], strict=False):
        np.testing.assert_array_equal(pixels(image), video[DAMAGED, top : top + 256, left : left + 320])

    def shown():
        return [image.get_attribute("alt") for image in images if image.is_displayed()]

    assert shown() == ["Test"] and images[1].size == {"height": 256, "width": 320}
    images[1].click()
    assert shown() == ["Heat map"]
    ActionChains(page).send_keys("r").perform()
    assert shown() == ["Reference"]
    still.find_element("xpath", ".//button[.='Test']").click()
    assert shown() == ["Test"]

    jod = json.loads(Path("f.json").read_text())[13]["jod"]
    assert (
        hover(page, page.find_element("css selector", ".timeline .plot"), 13 / 19) == f"frame 13, 0.43 s: {jod:.2f} JOD"
    )
    assert re.match(
        r"frame 13, [\d.]+ cycles", hover(page, page.find_element("css selector", ".distogram .plot"), 0.67)
    )


@pytest.mark.parametrize("bits", [8, 16])
def test_whole_frames_as_files(cli, damaged, bits):
    test, ref = damaged
    if bits == 16:
        test, ref = (side[DAMAGED].astype(">u2") * 256 + 77 for side in (test, ref))
        support.encode("t.png", [[test.astype(">u2")]], "rgb48be", "png")
        support.encode("r.png", [[ref.astype(">u2")]], "rgb48be", "png")
    names, frame = (("t.mkv", "r.mkv"), DAMAGED) if bits == 8 else (("t.png", "r.png"), 0)
    assert cli("score", *names, "--worst-frames", "worst")[0] == 0
    for side, expected in (("test", test), ("ref", ref)):
        (found,) = support.decode(f"worst/t_frame{frame:05d}_{side}.png", "rgb24" if bits == 8 else "rgb48le")
        np.testing.assert_array_equal(found, expected[DAMAGED] if bits == 8 else expected)
    assert Image.open(f"worst/t_frame{frame:05d}_heatmap.png").size == (420, 300)
    assert cli("score", *names, "--worst-frames", names[0])[0] == 2


def test_the_batchs_page_and_the_encoders(batch, cli, visit):
    encode("d.y4m", 7)
    for name, factor in (("<i>old.json", 1), ("new.json", 0.5)):
        rows = (
            f"{file}.y4m,ref.y4m,<b>,{factor * rate}" for file, rate in zip("abcd", (800, 400, 200, 100), strict=True)
        )
        manifest(*rows, header="test,ref,group,bitrate")
        assert cli("batch", "m.csv", "--out", name, "--html", "batch.html", "--min-jod", 9.9)[0] == 1
    page = visit("batch.html")
    headings = [heading.get_attribute("textContent") for heading in page.find_elements("css selector", "th")]
    assert headings == ["name", "status", "JOD", "worst second", "at", "kbit/s"]
    assert not page.find_elements("css selector", "details[open]")
    page.find_element("link text", "d.y4m").click()
    support.wait_until(lambda: page.find_elements("css selector", "details[open] .crop"))
    assert page.execute_script("return document.documentElement.scrollWidth <= innerWidth")

    assert cli("bdrate", "<i>old.json", "new.json", "--html", "both.html")[0] == 0
    page = visit("both.html")
    assert "new needs 50.0% fewer bits than <i>old" in page.find_element("tag name", "main").text
    assert len(page.find_elements("css selector", ".plot")) == 1 and not page.find_elements("css selector", "main h2 b")
    assert hover(page, page.find_elements("css selector", ".mark")[-1]).startswith("new, a.y4m: 32×24, 400 kbit/s, ")


def test_the_scatter_plots(cli, visit):
    pairs, ratings = study(references=5)
    assert cli("correlate", "results.json", "ratings.csv", "--resamples", 100, "--html", "page.html")[0] == 0
    page = visit("page.html")
    plots = page.find_elements("css selector", ".scatter .plot")
    assert [len(plot.find_elements("css selector", ".mark")) for plot in plots] == [25] * 3
    said = hover(page, plots[0])
    assert any(
        said.startswith(pair["name"]) and said.endswith(f"{mos:g} MOS")
        for pair, mos in zip(pairs, ratings, strict=True)
    )
    assert "Higher MOS is better" in page.find_element("css selector", ".lead").text
