"""The microscope's PSF, against `psfmodels` and against a plain FFT of the pupil."""

import jax
import numpy as np
import psfmodels
import pytest
from scipy import signal
from scipy.interpolate import CubicSpline

import jaxbid as jb

OIL = {"na": 1.4, "wavelength": 520, "index": 1.515, "spacing": (0.25, 0.1, 0.1)}


def widths(volume):
    """At half height, along Z and X."""
    z, y, x = np.unravel_index(volume.argmax(), volume.shape)
    found = []
    for line, at in (volume[:, y, x], z), (volume[z, y], x):
        roots = CubicSpline(np.arange(len(line)), line - line[at] / 2).roots(extrapolate=False)
        found.append(roots[roots > at].min() - roots[roots < at].max())
    return found


@pytest.mark.parametrize(
    ("na", "index", "sample", "depth", "dz", "dx", "pinhole"),
    [
        (1.45, 1.512, 1.512, 0, 0.05, 0.03, None),
        (1.45, 1.512, 1.512, 0, 0.3, 0.13, None),
        (1.2, 1.33, 1.33, 0, 0.1, 0.05, None),
        (0.95, 1.0, 1.0, 0, 0.1, 0.05, None),
        (0.3, 1.0, 1.0, 0, 1.0, 0.65, None),
        (1.4, 1.515, 1.33, 5, 0.1, 0.05, None),
        (1.4, 1.515, 1.47, 20, 0.1, 0.05, None),
        (0.75, 1.0, 1.33, 30, 0.4, 0.1, None),
        (1.4, 1.515, 1.515, 0, 0.05, 0.03, 1.0),
        (1.4, 1.515, 1.515, 0, 0.05, 0.03, 0.4),
    ],
)
def test_it_agrees_with_an_independent_model(na, index, sample, depth, dz, dx, pinhole):
    options = {"sample_index": sample, "depth": depth, "pinhole": pinhole, "excitation": 488}
    ours = jb.OpticsPSF(na, 520, index, (dz, dx, dx), **options).render((31, 25, 25))
    planes = dz * np.arange(-35, 36) + depth * index / sample
    shared = {"nx": 25, "dxy": dx, "pz": depth, "NA": na, "ns": sample}
    shared |= dict.fromkeys(("ni", "ni0", "ng", "ng0"), index)
    if pinhole:
        theirs = psfmodels.confocal_psf(planes, pinhole_au=pinhole, ex_wvl=0.488, em_wvl=0.52, **shared)
    else:
        theirs = psfmodels.make_psf(planes, wvl=0.52, **shared)
    np.testing.assert_allclose(widths(ours), widths(theirs), rtol=0.015)
    focus = theirs[:, 12, 12].argmax()
    theirs = theirs[focus - 15 : focus + 16]
    assert np.abs(ours - theirs / theirs.sum()).sum() < 0.06


def test_zernike_terms_are_those_of_a_pupil():
    """At a low aperture the scalar FFT is right."""
    terms = {"spherical": 0.1, "coma_x": 0.15, "oblique_astigmatism": -0.2, "trefoil_y": 0.05}
    y, x = np.meshgrid(*[np.fft.fftfreq(512, 0.4) * 0.5 / 0.1] * 2, indexing="ij")
    squared = x**2 + y**2
    waves = 0.1 * 5**0.5 * (6 * squared**2 - 6 * squared + 1) + 0.15 * 8**0.5 * (3 * squared - 2) * x
    waves += -0.2 * 6**0.5 * 2 * x * y + 0.05 * 8**0.5 * (3 * x**2 * y - y**3)
    field = np.fft.fftshift(np.fft.ifft2((squared < 1) * np.exp(2j * np.pi * waves)))
    expected = np.abs(field[226:287, 226:287]) ** 2
    ours = jb.OpticsPSF(0.1, 500, 1.0, (0.4, 0.4), aberrations=terms).render((61, 61))
    assert np.abs(ours - expected / expected.sum()).sum() < 0.025


def test_a_coarse_pixel_holds_the_light_of_fine_ones():
    fine = jb.OpticsPSF(1.4, 520, 1.515, (0.04, 0.04)).render((63, 63)).reshape(7, 9, 7, 9).sum(axis=(1, 3))
    coarse = jb.OpticsPSF(1.4, 520, 1.515, (0.04, 0.04)).scaled(1 / 9).render((7, 7))
    np.testing.assert_allclose(coarse, fine, rtol=0.01, atol=0.002)


def test_its_derivatives_are_those_of_finite_differences():
    def peak(spherical, depth):
        options = {"aberrations": {"spherical": spherical}, "sample_index": 1.4, "depth": depth}
        return jb.OpticsPSF(**OIL, **options, pinhole=1).render((5, 7, 7))[1, 3, 3]

    slopes = jax.jit(jax.grad(peak, (0, 1)))(0.05, 4.0)
    expected = (peak(0.051, 4) - peak(0.049, 4)) / 0.002, (peak(0.05, 4.01) - peak(0.05, 3.99)) / 0.02
    np.testing.assert_allclose(slopes, expected, rtol=0.02)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"na": 1.6}, "below the immersion's index"),
        ({"wavelength": 0.52}, "nanometres"),
        ({"spacing": (250, 100, 100)}, "check its unit"),
        ({"spacing": 0.1}, "Z, Y and X"),
        ({"depth": 5}, "sample_index"),
        ({"aberrations": {"sphere": 0.1}}, "Unknown aberration"),
    ],
)
def test_impossible_optics_are_refused(change, cause):
    with pytest.raises(ValueError, match=cause):
        jb.OpticsPSF(**OIL | change)


def test_spherical_aberration_is_found_in_a_stack():
    rng, true = np.random.default_rng(3), jb.OpticsPSF(**OIL, aberrations={"spherical": -0.2})
    scene = np.zeros((20, 28, 28))
    for z, y, x in rng.integers((4, 0, 0), (15, 25, 25), (8, 3)):
        scene[z : z + 2, y : y + 4, x : x + 3] += rng.uniform(3e3, 1e4)
    stack = 3 * rng.poisson(signal.fftconvolve(scene, true.render((21, 41, 41)), "same") + 5) + 100
    refined = jb.refine_optics(stack, jb.OpticsPSF(**OIL))
    assert refined.aberrations["spherical"] == pytest.approx(-0.2, abs=0.04)


@pytest.mark.parametrize(("shape", "cause"), [((3, 32, 32), "through the focus"), ((9, 32, 32), "constant")])
def test_a_stack_that_cannot_show_its_aberrations_is_refused(shape, cause):
    with pytest.raises(ValueError, match=cause):
        jb.refine_optics(np.ones(shape), jb.OpticsPSF(**OIL))
