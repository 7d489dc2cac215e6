"""The files of learned priors."""

import io
import zipfile

import numpy as np
import pytest

import jaxbid as jb
from jaxbid.presets.experts import read_weights, shipped, write_weights

WEIGHTS = shipped()


def saved(path, weights):
    with path.open("wb") as stream:
        write_weights(stream, weights)
    return path


def test_a_file_gives_back_its_weights(tmp_path):
    np.testing.assert_equal(read_weights(saved(tmp_path / "prior.npz", WEIGHTS)), WEIGHTS)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"jaxbid_prior": np.array(2)}, "version 2"),
        ({"pooling": np.ones((2, 2))}, "'pooling' has the shape"),
        ({"tails": np.nan * WEIGHTS["tails"]}, "NaN"),
        ({"steps": np.array(10**6)}, "1 to 400 steps"),
        ({"tails": np.array(["a"])}, "does not hold numbers"),
        ({"tails": 1j * WEIGHTS["tails"]}, "real numbers"),
        ({"more": np.ones(1)}, "unknown array 'more'"),
        ({"more": np.ones(2**18)}, "more than 1 MiB"),
    ],
)
def test_bad_weights_are_refused(tmp_path, changes, complaint):
    with pytest.raises(ValueError, match=f"prior.npz is no usable prior: .*{complaint}"):
        jb.deconvolve(np.ones((9, 9)), model=saved(tmp_path / "prior.npz", WEIGHTS | changes))


def overstating(path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (2**40,)})
    with zipfile.ZipFile(saved(path, {}), "a") as archive:
        archive.writestr("filters.npy", header.getvalue())


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda path: None, "cannot be read: No such file"),
        (lambda path: path.write_text("text"), "no NumPy archive"),
        (lambda path: path.write_bytes(saved(path, WEIGHTS).read_bytes()[:999]), "damaged"),
        (lambda path: np.savez(path, psf=np.ones(3)), "not written by learn_prior"),
        (lambda path: saved(path, {"filters": np.array([print])}), "does not hold numbers"),
        (lambda path: np.savez_compressed(path, filters=np.zeros(2**20)), "more than 1 MiB"),
        (overstating, "not of the size that it declares"),
        (lambda path: saved(path, {}), "lacks the array 'filters'"),
    ],
)
def test_a_foreign_file_is_refused(tmp_path, make, complaint):
    make(path := tmp_path / "prior.npz")
    with pytest.raises(ValueError, match=complaint):
        jb.presets.get(str(path))


def test_a_volume_is_refused(tmp_path):
    volume = np.random.default_rng(0).random((9, 9, 9))
    with pytest.raises(ValueError, match="two axes"):
        jb.deconvolve(volume, np.ones((3, 3, 3)), model=saved(tmp_path / "prior.npz", WEIGHTS))
    with pytest.raises(ValueError, match="two axes"):
        jb.LearnedPrior(volume)
