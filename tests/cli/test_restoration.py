"""The commands with the real engine behind them."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import signal
from skimage.metrics import peak_signal_noise_ratio

from jaxbid.cli import demo


def test_a_known_lopsided_psf_sharpens_in_place(run, rng):
    scene = np.kron(rng.uniform(10000, 50000, (9, 9)), np.ones((6, 6)))
    psf = np.zeros((7, 7))
    psf[3, 3:], psf[:3, 6] = 2, 1
    blurred = signal.convolve2d(scene, psf / psf.sum(), "valid") + rng.normal(0, 100, (48, 48))
    Image.fromarray(np.rint(blurred).astype("uint16")).save("in.png")
    np.savetxt("psf.csv", psf, delimiter=",")

    done = run("deblur in.png -o out.png --psf psf.csv --json")
    assert done.status == 0 and json.loads(done.out)["psf_size"] == [7, 7]
    with Image.open("out.png") as image:
        restored = np.asarray(image)
    truth = scene[3:-3, 3:-3]
    assert restored.dtype == np.uint16
    assert np.std(restored - truth) < np.std(blurred - truth) / 2


def test_the_demo_blurs_and_measures_correctly():
    scene, shake = demo.portrait(), demo.camera_shake(21)
    blurred = demo.convolve_valid(scene, shake)
    assert shake.sum() == pytest.approx(1)
    np.testing.assert_allclose(blurred, signal.fftconvolve(scene, shake, "valid"), atol=1e-12)
    noisy = scene + 0.01
    expected = peak_signal_noise_ratio(scene, noisy, data_range=1)
    assert demo.aligned_psnr(np.roll(noisy, (2, -1), (0, 1)), scene, 3) == pytest.approx(expected)


def test_the_demo_replaces_no_earlier_figure(run, engine):
    Path("jaxbid-demo.png").write_text("kept")
    done = run("demo")
    assert done.status == 0 and re.search(r"Gain: 0\.0 dB", done.out)
    assert Path("jaxbid-demo.png").read_text() == "kept"
    with Image.open("jaxbid-demo-2.png") as figure:
        assert figure.width > figure.height
