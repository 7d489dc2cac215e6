"""The demo, with a stand-in for the engine. CI runs it for real, from the installed package."""

import base64
import sys
from io import BytesIO
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image
from scipy import signal
from skimage.metrics import peak_signal_noise_ratio

import jaxbid
from jaxbid.cli import demo


@pytest.fixture(autouse=True)
def without_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)


def test_it_blurs_and_measures_correctly():
    scene, shake = demo.portrait(), demo.camera_shake(21)
    assert shake.sum() == pytest.approx(1)
    expected = signal.fftconvolve(scene, shake[..., None], "valid")
    np.testing.assert_allclose(demo.convolve_valid(scene, shake), expected, atol=1e-12)
    noisy = scene + 0.01
    expected = peak_signal_noise_ratio(scene, noisy, data_range=1)
    assert demo.aligned_psnr(np.roll(noisy, (2, -1), (0, 1)), scene, 3) == pytest.approx(expected)


def test_it_runs_the_default_blind_and_replaces_no_earlier_figure(run, engine):
    Path("jaxbid-demo.png").write_text("kept")
    done = run("demo")
    assert done.status == 0 and "Gain: 0.0 dB" in done.out
    assert Path("jaxbid-demo.png").read_text() == "kept" and Path("jaxbid-demo-2.png").is_file()
    (call,) = engine.calls
    assert call.psf is None and call.psf_size is None and call.model == "auto"


def test_the_figure_shows_the_result_to_the_right_of_the_input(run, engine):
    engine.effect = lambda image: 0 * image + [0.0, 2.0, 0.2]
    assert run("demo -o figure.svg").status == 0
    address = ElementTree.parse("figure.svg").getroot()[0].get("href")
    with Image.open(BytesIO(base64.b64decode(address.partition(",")[2]))) as figure:
        pixels = np.asarray(figure)
    columns = np.nonzero((pixels == [0, 255, 51]).all(-1))[1]
    assert columns.size == 512**2 and columns.min() > 512


@pytest.mark.parametrize(
    ("name", "start"), [("x.png", b"\x89PNG"), ("x.JPG", b"\xff\xd8"), ("x.pdf", b"%PDF")]
)
def test_the_extension_sets_the_format(run, engine, name, start):
    assert run("demo -o", name).status == 0 and Path(name).read_bytes().startswith(start)


def test_the_page_gives_the_measured_gain(run, monkeypatch):
    def unchanged(image, **options):
        return jaxbid.Restoration(image, np.ones((1, 1)), 0.005, None, jaxbid.Status.COMPLETED)

    monkeypatch.setitem(vars(jaxbid), "deconvolve", unchanged)
    assert run("demo -o x.html").status == 0
    page = Path("x.html").read_text(encoding="utf-8")
    assert page.lower().startswith("<!doctype html") and "0.0 dB (PSNR from 19.2 to 19.2)" in page


def test_another_extension_is_refused_before_the_work(run, engine):
    done = run("demo -o x.doc")
    assert done.status == 2 and ".png" in done.err and not engine.calls
