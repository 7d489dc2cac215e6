"""Learning a prior from a folder, and restoring with its file."""

import numpy as np
import pytest
import tifffile

import jaxbid as jb
from jaxbid.cli import main
from tests.restore.scenes import hook, observe


def stripes(side, seed):
    """Unlike any photograph: fine rows, each of one value."""
    return np.tile(np.random.default_rng(seed).uniform(0.2, 0.8, (side, 1)), side).astype(np.float32)


def test_a_prior_learned_on_stripes_restores_stripes_better(tmp_path):
    (tmp_path / "sharp").mkdir()
    tifffile.imwrite(tmp_path / "sharp" / "stack.tif", np.stack([stripes(128, 0), stripes(128, 1)]))
    tifffile.imwrite(tmp_path / "sharp" / "small.tif", stripes(20, 0))
    with pytest.warns(UserWarning, match="small.tif was passed over"):
        prior = jb.learn_prior(tmp_path / "sharp", tmp_path / "stripes.npz", updates=30)
    blurred, truth = observe(stripes(74, 2), hook(), noise=0.02)
    np.save(source := tmp_path / "blurred.npy", blurred)
    np.save(psf := tmp_path / "psf.npy", hook())
    arguments = ["deblur", source, "--psf", psf, "--raw-psf", "--model", prior, "-o", tmp_path / "own.npy"]
    assert main(list(map(str, arguments))) == 0
    own, usual = np.load(tmp_path / "own.npy"), jb.deconvolve(blurred, hook()).image
    assert np.std(own - truth) < 0.95 * np.std(usual - truth)


@pytest.mark.parametrize(
    ("folder", "target", "options", "complaint"),
    [
        ("missing", "new.npz", {}, "no folder"),
        (".", "new.npz", {}, "no image files"),
        (".", "new.txt", {}, "must end in .npz"),
        (".", "old.npz", {}, "already exists"),
        (".", "new.npz", {"updates": 0}, "whole number"),
    ],
)
def test_a_bad_request_is_refused_before_any_work(tmp_path, folder, target, options, complaint):
    (tmp_path / "old.npz").touch()
    with pytest.raises(ValueError, match=complaint):
        jb.learn_prior(tmp_path / folder, tmp_path / target, **options)
