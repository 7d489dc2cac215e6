"""The page in headless Chromium, as a person uses it."""

import os
import shlex
import shutil
import sys
from importlib.util import find_spec
from io import BytesIO
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import jaxbid as jb
from jaxbid.report import page as pages
from tests.report.results import CANDIDATES, GIVEN_UP, HOOK, write_page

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
    page.keyboard.down("Control")
    page.mouse.wheel(0, -200)
    page.keyboard.up("Control")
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
    monkeypatch.setattr("jaxbid.report.view._MOST_VALUES", 300_000)
    before = np.full((1200, 1600), 128, "uint8")
    after = before.astype(float)
    after[800:1100, 200:500] += 100 * (-1) ** np.arange(300)
    page = visit(write_page("page.html", before, after))
    assert "shrunk" in page.inner_text("#reductions") and Path("page.html").stat().st_size < pages.ONE_RESULT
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


@pytest.mark.parametrize(
    ("status", "label"), [(jb.Status.UNRELIABLE, "Not changed"), (jb.Status.ALREADY_SHARP, "Already sharp")]
)
def test_an_unchanged_picture_says_so_and_offers_to_force_a_candidate(visit, status, label):
    image = np.full((300, 400, 3), RED, "uint8")
    fields = {"psf": HOOK, "status": status, "predicted_gain": 0.0, "candidates": GIVEN_UP}
    page = visit(write_page("page.html", image, image.astype(float), channel_axis=-1, **fields))
    assert page.inner_text("#label") == label and "Nothing was changed" in page.inner_text("#sentence")
    drag(page, at(page, 0.5), at(page, 0.7))
    assert all(page.locator(each).is_hidden() for each in ("#divider", "#left-tag", "#blur"))
    assert page.inner_text("#right-tag") == "Not changed" and "None was removed" in page.inner_text("#facts")
    chosen, other = page.locator("#candidates > li").all_inner_texts()
    assert "Chosen" in chosen and "No blur" in chosen and "dB" not in chosen
    assert "Chosen" not in other and "+4.0 dB" in other and "candidate=2" in other


@pytest.fixture
def deblurred(visit, run, engine, rng):
    """The page that the command makes of one file."""

    def deblurred(name="in.png", **device):
        engine.candidates = CANDIDATES
        Image.fromarray(rng.integers(0, 256, (600, 800), "uint8")).save(name)
        assert run("deblur -o out.png --plot page.html", Path(name).absolute()).status == 0
        return visit("page.html", **device)

    return deblurred


def region_of(page):
    return [int(each) for each in shlex.split(page.text_content("#region code"))[-1].split(",")]


def test_scrolling_down_to_the_region_command_keeps_the_view(deblurred):
    page = deblurred()
    assert page.locator("#region code").is_hidden() and "Zoom" in page.inner_text("#region")
    page.mouse.dblclick(*at(page, 0.2, 0.3))
    region, zoomed = region_of(page), zoom(page)
    page.mouse.wheel(0, 2000)
    page.wait_for_function(
        "() => document.getElementById('region').getBoundingClientRect().top < innerHeight"
    )
    assert (region_of(page), zoom(page)) == (region, zoomed) and page.locator("#region code").is_visible()
    x, y, width, height = region
    assert x < 160 < x + width < 600 and y < 180 < y + height < 450
    assert f"{width} × {height} pixels at x {x}, y {y}" in page.inner_text("#region")


@pytest.mark.parametrize("across", [0.2, 0.52], ids=["on the picture", "on the divider"])
def test_a_finger_scrolls_past_the_picture_without_moving_the_divider(visit, across):
    page = visit(red_and_blue(candidates=CANDIDATES), **PHONE)
    x, y = at(page, across, 0.9)
    touch(page, *([(x + 4 * step, y - 20 * step)] for step in range(8)))
    page.wait_for_function("() => scrollY > 50")
    assert page.get_attribute("#divider", "aria-valuenow") == "50"


@pytest.mark.parametrize("device", [{"viewport": {"width": 1300, "height": 700}}, PHONE])
def test_long_names_in_a_batch_can_be_told_apart(visit, run, engine, photo, device):
    for middle in ("church_0041", "church_0042", "party_0041"):
        Image.fromarray(photo).save(f"2026-06-14_wedding_of_Anna_and_Ben_{middle}_exported_full_size.png")
    run("deblur . -o out --plot page.html")
    page = visit("page.html", **device)
    names = page.locator("#files .name")
    assert names.all_inner_texts() == ["…church_0041…", "…church_0042…", "…party_0041…", "in.png"]
    assert names.evaluate_all("all => all.every(each => each.scrollWidth <= each.clientWidth)")
    names.nth(2).click()
    assert page.inner_text("h1").endswith("Ben_party_0041_exported_full_size.png")


def test_each_channel_of_a_stack_has_its_brightness(visit):
    stack = np.broadcast_to(np.linspace(0, 100, 11)[:, None, None, None], (11, 30, 40, 2))
    page = visit(write_page("page.html", stack, stack / 2, channel_axis=-1))

    def sides():
        pixels = stage(page)[..., 0]
        return [int(pixels[len(pixels) // 4, int(share * pixels.shape[1])]) for share in (0.3, 0.7)]

    depth, channel, brightness = (page.get_by_role("slider", name=n) for n in ("Z", "Channel", "Brightness"))
    depth.fill("1")
    dim = np.array(sides())
    brightness.fill("2")
    assert sides() == pytest.approx(4 * dim, abs=2) and "white at 25." in page.inner_text("#levels")
    depth.fill("2")
    assert sides() == pytest.approx(8 * dim, abs=6)
    channel.fill("1")
    assert sides() == pytest.approx(2 * dim, abs=2) and page.inner_text("#factor") == "× 1"
    brightness.fill("0.5")
    assert sides() == pytest.approx(2**1.5 * dim, abs=3)
    channel.fill("0")
    assert page.inner_text("#factor") == "× 4"


def test_the_blur_is_named_and_each_candidate_has_its_risk(visit):
    page = visit(red_and_blue(psf=HOOK, candidates=CANDIDATES))
    assert "Shake, about 3 pixels wide and 3 high." in page.inner_text("#facts")
    first, second = page.locator("#candidates > li").all_inner_texts()
    assert "Shake" in first and "Risk of harm under 1%" in first
    assert "Straight motion, about 9 pixels long" in second and "Risk of harm 27%" in second


def test_a_usual_command_suits_every_shell_and_names_no_folder(deblurred, tmp_path):
    page = deblurred("Ben's photo (1).png")
    assert page.locator("#shells").is_hidden()
    assert page.text_content("#candidates code").startswith('jaxbid deblur "Ben\'s photo (1).png" -o out-')
    assert tmp_path.name not in page.content() and sys.executable not in page.content()


def test_an_unusual_command_is_spelled_for_the_chosen_shell(deblurred, monkeypatch):
    monkeypatch.setattr("jaxbid.files.commands.OWN_SHELL", "PowerShell")
    page = deblurred("$5%.png")
    page.get_by_role("button", name="Zoom in").click()
    assert page.input_value("#shell") == "PowerShell"
    spellings = {"Command Prompt": '"$5"^%".png"', "bash or zsh": "'$5%.png'", "PowerShell": '"`$5%.png"'}
    for name, word in spellings.items():
        page.select_option("#shell", name)
        assert all(f" deblur {word} " in each for each in page.locator("code").all_text_contents())
        assert len(region_of(page)) == 4


@pytest.mark.parametrize("device", [{}, PHONE])
def test_a_report_on_twelve_megapixels_is_small_and_shows_true_detail(visit, twelve_megapixels, device):
    assert twelve_megapixels.stat().st_size < 5e6
    page = visit(twelve_megapixels, **device)
    assert zoom(page) < 25 and "shrunk" in page.inner_text("#reductions")
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    page.locator("#details button").first.click()
    x, y = pointed(page, at(page, 0.6))
    assert zoom(page) == 100 and 2800 < x < 3400 and 400 < y < 1000
    pixels = stage(page)[..., 1].astype(int)
    row = pixels[len(pixels) // 2 - 30]
    before, after = (np.abs(np.diff(row[len(row) // 2 + start :][:40])) for start in (-60, 20))
    assert before.max() < 50 < after.min()


@pytest.fixture(scope="module")
def twelve_megapixels(tmp_path_factory):
    """With grain, which compresses badly, and a patch of stripes that only full size can show."""
    before = np.random.default_rng(0).integers(118, 138, (3000, 4000, 3), "uint8")
    after = before.astype("float32")
    after[400:1000, 2800:3400] += 60 * (-1) ** np.arange(600)[:, None]
    return write_page(tmp_path_factory.mktemp("large") / "page.html", before, after, channel_axis=-1)
