"""Each bad argument of `deconvolve` gets one sentence that names it."""

import dask.array
import numpy as np
import pytest

import jaxbid as jb

IMAGE = np.random.default_rng(0).uniform(size=(12, 16))
LAZY = dask.array.from_array(IMAGE)


def spoiled(value):
    image = IMAGE.copy()
    image[3, 4] = value
    return image


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"image": IMAGE + 1j}, "real numbers"),
        ({"image": "photo.png"}, "real numbers"),
        ({"image": None}, "real numbers"),
        ({"image": np.zeros((0, 5))}, "empty"),
        ({"image": 1.0}, "1 to 3 axes"),
        ({"image": np.zeros((5,) * 4)}, "1 to 3 axes"),
        ({"image": np.zeros((12, 16, 3))}, "channel_axis=-1"),
        ({"image": spoiled(np.nan)}, "NaN values; pass a mask"),
        ({"image": spoiled(np.inf)}, "infinite values; pass a mask"),
        ({"image": spoiled(np.nan), "mask": np.ones(IMAGE.shape, bool)}, "NaN"),
        ({"image": LAZY[LAZY > 0.5]}, "shape is unknown"),
        ({"channel_axis": 2}, "no channel axis 2"),
        ({"channel_axis": 0.5}, "no channel axis 0.5"),
        ({"psf": np.ones(3)}, "PSF has 1 axes"),
        ({"psf": np.ones((13, 3))}, r"PSF \(13x3\) is larger"),
        ({"psf": np.ones((0, 3))}, "PSF is empty"),
        ({"psf": np.zeros((3, 3))}, "all zero"),
        ({"psf": np.array([[1, -1]])}, "positive sum"),
        ({"psf": np.full((3, 3), np.nan)}, "PSF has NaN"),
        ({"psf": "gaussian"}, "PSF must be an array"),
        ({"psf": np.ones((3, 3)), "psf_size": 3}, "not allowed together"),
        ({"clip_level": "white"}, "`clip_level`.* is not a number"),
        ({"clip_level": np.nan}, "`clip_level`.* is not a number"),
        ({"progress": True}, "progress must be a function"),
        ({"psf_size": 0}, "`psf_size`.* not a whole number"),
        ({"psf_size": -3}, "`psf_size`.* not a whole number"),
        ({"psf_size": 2.5}, "`psf_size`.* not a whole number"),
        ({"psf_size": (3, 3, 3)}, "one for each of the image's 2 axes"),
        ({"psf_size": (13, 3)}, "larger than the image"),
        ({"model": "sharpest"}, "sharpest.*tv1"),
        ({"gamma": "log"}, "`gamma`.* srgb, linear"),
        ({"gamma": -2.2}, "`gamma`.* srgb, linear"),
        ({"gamma": {}}, "curves with positive odds"),
        ({"gamma": {"srgb": 0}}, "curves with positive odds"),
        ({"boundary": "mirror"}, "unknown, periodic"),
        ({"noise_std": 0}, "`noise_std`.* not a positive number"),
        ({"noise_std": np.nan}, "`noise_std`.* not a positive number"),
        ({"noise_std": "low"}, "`noise_std`.* not a positive number"),
        ({"noise_std": spoiled(-1)}, "every observed pixel"),
        ({"noise_std": np.ones(3)}, "noise_std has shape"),
        ({"mask": np.ones((16, 12), bool)}, "mask has shape"),
        ({"mask": np.zeros(IMAGE.shape, bool)}, "hides every pixel"),
        ({"spacing": (1, 1, 1)}, "3 numbers"),
        ({"spacing": (1, 0)}, "`spacing`.* positive number"),
    ],
)
def test_a_bad_value_is_refused(arguments, words):
    with pytest.raises(ValueError, match=words) as refusal:
        jb.deconvolve(**{"image": IMAGE} | arguments)
    assert str(refusal.value).endswith(".") and "\n" not in str(refusal.value)


def test_a_model_of_the_wrong_type_is_refused():
    with pytest.raises(ValueError, match="preset's name, a Preset or a Model"):
        jb.deconvolve(IMAGE, model=jb.TV())
