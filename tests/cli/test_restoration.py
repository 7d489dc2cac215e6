"""The commands with the real engine behind them."""

import json

import numpy as np
from PIL import Image
from scipy import signal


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
