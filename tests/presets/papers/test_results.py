"""A few entries of the papers' tables, through `deconvolve`."""

import pytest

import jaxbid as jb
from experiments import datasets
from experiments.papers.mohammad_djafari import star_field


def isnr(sharp, observed, psf, model):
    result = jb.deconvolve(observed, psf, model=model, boundary="periodic")
    assert result.status.ok
    return datasets.isnr(sharp, observed, result.image)


@pytest.mark.parametrize(("model", "papers"), [("fast-tv1", (6.81, 3.23)), ("fast-tv2", (6.58, 3.20))])
def test_fast_tv_reaches_its_paper(data, model, papers):
    sharp, psf = datasets.classic("cameraman"), datasets.box_psf()
    for bsnr, paper in zip((40, 30), papers, strict=True):
        assert isnr(sharp, datasets.observe(sharp, psf, bsnr), psf, model) >= paper


def test_blind_tv_nears_its_paper_and_survives_strong_noise(data):
    sharp, psf = datasets.classic("lena"), datasets.gaussian_psf(9)
    assert isnr(sharp, datasets.observe(sharp, psf, 40), None, "tv2") >= 2.95 - 0.6
    assert isnr(sharp, datasets.observe(sharp, psf, 20), None, "tv2") >= 2


def test_student_t_beats_the_gaussian_on_stars():
    sharp, psf, observed = star_field(64)
    assert isnr(sharp, observed, psf, "student-t-bem") >= isnr(sharp, observed, psf, "gaussian-bem") + 3
