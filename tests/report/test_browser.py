"""The page in headless Chromium, as a person uses it."""

import os
import shutil
from importlib.util import find_spec
from io import BytesIO
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from jaxbid.report.page import budgets
from tests.report.results import CANDIDATES, write_page

RED, BLUE = (200, 30, 30), (30, 30, 200)
PHONE = {"viewport": {"width": 360, "height": 700}, "has_touch": True, "is_mobile": True}
HOSTILE = "<img src=x onerror=alert(1)>\"'&amp;$title<!--<script>"


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if missing := "Chromium on the PATH" if not chromium else "" if find_spec("playwright") else "playwright":
        give_up = pytest.fail if os.environ.get("JAXBID_REQUIRE_BROWSER") else pytest.skip
        give_up(f"the browser tests need {missing}")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"])


@pytest.fixture
def visit(browser, tmp_path, monkeypatch):
    """Opens a page. The test fails if that asks for anything else, logs an error or opens a dialog."""
    monkeypatch.chdir(tmp_path)
    contexts, events = [], []

    def visit(path, **device):
        contexts.append(browser.new_context(**{"viewport": {"width": 1000, "height": 700}} | device))
        page, url = contexts[-1].new_page(), Path(path).resolve().as_uri()
        page.on("request", lambda asked: asked.url.startswith(("data:", url)) or events.append(asked.url))
        for kind in ("console", "pageerror"):
            page.on(kind, lambda event: events.append(str(event)))
        page.on("dialog", lambda dialog: (events.append(dialog.message), dialog.dismiss()))
        page.goto(url)
        page.wait_for_selector("#canvas[aria-busy=false]")
        return page

    yield visit
    for context in contexts:
        context.close()
    assert events == []


def red_and_blue(**fields):
    before, after = (np.full((300, 400, 3), colour, "uint8") for colour in (RED, BLUE))
    return write_page("page.html", before, after.astype(float), channel_axis=-1, **fields)


def stage(page):
    """Its pixels, as they are on the screen."""
    page.wait_for_selector("#canvas[aria-busy=false]")
    with Image.open(BytesIO(page.locator("#canvas").screenshot())) as image:
        return np.asarray(image.convert("RGB"))


def at(page, across, down=0.5):
    box = page.locator("#canvas").bounding_box()
    return box["x"] + across * box["width"], box["y"] + down * box["height"]


def drag(page, start, end):
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(*end, steps=2)
    page.mouse.up()


def touch(page, *moves):
    """Each move has the place of every finger."""
    session = page.context.new_cdp_session(page)
    for kind, fingers in zip(["Start", *["Move"] * (len(moves) - 1), "End"], [*moves, []], strict=True):
        points = [{"x": x, "y": y, "id": number} for number, (x, y) in enumerate(fingers)]
        session.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points})


def assert_split(page, share):
    pixels = stage(page)
    row = pixels[len(pixels) // 4]
    red, blue = (np.flatnonzero((row == colour).all(axis=-1)) for colour in (RED, BLUE))
    assert red.max() < share * len(row) < blue.min() < red.max() + 16
    assert len(red) + len(blue) > 0.9 * len(row)


def zoom(page):
    return float(page.inner_text("#zoom").removesuffix("%"))


def pointed(page, place):
    page.mouse.move(*place)
    return np.array([int(part.split()[1]) for part in page.inner_text("#pointer").split(",")])


def test_the_divider_follows_the_mouse_and_the_keys(visit):
    page = visit(red_and_blue())
    assert_split(page, 0.5)
    drag(page, at(page, 0.5), at(page, 0.2))
    assert_split(page, 0.2)

    page.reload()
    for key in ["Tab", "Tab", "PageUp", "PageUp", "ArrowRight", "ArrowRight", "["]:
        page.keyboard.press(key)
    assert_split(page, 0.72)
    assert page.locator(":focus").get_attribute("aria-valuenow") == "72"
    page.keyboard.press("Home")
    assert not (stage(page) == RED).all(axis=-1).any()


def test_zoom_and_pan_show_the_true_pixels(visit, rng):
    before = rng.integers(0, 256, (700, 900), "uint8")
    page = visit(write_page("page.html", before, 255.0 - before))
    fitted, place = zoom(page), at(page, 0.3, 0.3)
    under = pointed(page, place)
    page.mouse.wheel(0, -200)
    page.wait_for_selector("#canvas.pans")
    assert zoom(page) > 1.3 * fitted and np.abs(pointed(page, place) - under).max() <= 1

    page.get_by_role("button", name="1:1").click()
    under = pointed(page, place)
    drag(page, place, (place[0] - 40, place[1] - 30))
    page.keyboard.press("ArrowRight")
    assert zoom(page) == 100 and (pointed(page, place) - under).tolist() == [100, 30]
    x, y = pointed(page, [side + 20 for side in at(page, 0, 0)]) - 20
    shown = stage(page)[..., 0]
    shifts = [(y + down, x + right) for down in (-2, -1, 0, 1) for right in (-2, -1, 0, 1)]
    (seen,) = [
        before[v:, u:] for v, u in shifts if (before[v:, u:][50:90, 50:90] == shown[50:90, 50:90]).all()
    ]
    np.testing.assert_array_equal(shown[50:150, 400:500], 255 - seen[50:150, 400:500])

    page.keyboard.press("+")
    assert zoom(page) == 141
    page.keyboard.press("0")
    assert zoom(page) == fitted


def test_the_slider_goes_through_a_stack_and_its_error_bars(visit):
    stack = np.broadcast_to(np.linspace(0, 100, 5)[:, None, None], (5, 30, 40))
    page = visit(write_page("page.html", stack, 100 - stack, std=stack))

    def sides():
        pixels = stage(page)
        return [pixels[len(pixels) // 4, int(share * pixels.shape[1])].tolist() for share in (0.3, 0.7)]

    slider = page.get_by_role("slider", name="Z")
    assert sides() == [[128] * 3] * 2
    slider.press("ArrowRight")
    assert sides() == [[191] * 3, [64] * 3] and slider.get_attribute("aria-valuetext") == "4 of 5"
    slider.press("End")
    page.get_by_role("button", name="Error bars").press("Enter")
    assert sides() == [[255] * 3, [255, 248, 200]] and page.inner_text("#legend-high") == "100"


def test_a_shrunken_picture_has_its_frames_at_full_size(visit, monkeypatch):
    monkeypatch.setattr("jaxbid.report.page.view._MOST_VALUES", 300_000)
    before = np.full((1200, 1600), 128, "uint8")
    after = before.astype(float)
    after[800:1100, 200:500] += 100 * (-1) ** np.arange(300)
    page = visit(write_page("page.html", before, after))
    assert (
        "shrunk" in page.inner_text("#reductions") and Path("page.html").stat().st_size < budgets.ONE_RESULT
    )
    page.get_by_role("button", name="1:1").click()
    pixels = stage(page)[..., 0]
    stripes = pixels[len(pixels) // 2, pixels.shape[1] // 2 + 30 :][:20]
    assert set(stripes) == {28, 228} and np.diff(stripes).all()


def test_a_signal_is_drawn_as_curves(visit):
    ramp = np.linspace(0, 1, 50)
    pixels = stage(visit(write_page("page.html", ramp, 1 - ramp)))[45:, :, 0]
    heights = [pixels[:, int(share * pixels.shape[1])].argmax() for share in (0.1, 0.4, 0.6, 0.9)]
    assert heights[0] > heights[1] + 20 and np.allclose(heights, heights[::-1], atol=3)


def test_it_fits_a_phone_and_follows_fingers(visit):
    page = visit(red_and_blue(name="long" * 40, notes=("word" * 60,), candidates=CANDIDATES), **PHONE)
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    touch(page, *([at(page, share)] for share in (0.5, 0.6, 0.8)))
    assert_split(page, 0.8)
    fitted = zoom(page)
    touch(page, *([at(page, 0.4 - gap, 0.3), at(page, 0.4 + gap, 0.3)] for gap in (0.1, 0.15, 0.2)))
    assert zoom(page) == pytest.approx(2 * fitted, abs=3)
    assert_split(page, 0.8)


@pytest.mark.skipif(os.name == "nt", reason="Windows allows no such names")
def test_a_batch_keeps_names_and_notes_as_text(visit, run, engine, photo):
    engine.candidates, engine.notes = CANDIDATES, (f"</script>{HOSTILE}\udce9\u202e",)
    Path("in.png").rename(f"{HOSTILE}.png")
    Path("<b>.png").write_text("no picture")
    run("deblur . -o out --plot page.html")
    page = visit("page.html", **PHONE)
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert page.locator("#files .name").all_inner_texts() == ["<b>.png", f"{HOSTILE}.png"]
    assert page.inner_text("h1") == f"{HOSTILE}.png"
    assert page.inner_text("#notes") == f"</script>{HOSTILE}\\udce9\\u202e"
    assert page.locator("b, img[src=x]").count() == 0 and page.locator("#candidates img").count() == 2

    page.locator("#candidates button").click()
    assert page.evaluate("getSelection().toString()") == page.text_content("#candidates code")
    assert page.text_content("#region code").endswith("--region 0,0,16,12")
    page.locator("#files [aria-current=true]").press("ArrowUp")
    assert (page.inner_text("h1"), page.inner_text("#label")) == ("<b>.png", "Refused")
    assert page.locator("#canvas").is_hidden() and page.locator("#choices").is_hidden()


def test_the_policy_lets_no_other_script_run(visit):
    path = Path(red_and_blue(name=f"</title>{HOSTILE}"))
    page = visit(path)
    assert page.title().startswith(f"</title>{HOSTILE}")
    path.write_text(path.read_text("utf-8") + "<script>document.title = 'ran'</script>", "utf-8")
    tampered = page.context.new_page()
    tampered.goto(page.url)
    assert tampered.title() == page.title()
