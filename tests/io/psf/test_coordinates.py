"""PSFs as long tables."""

import numpy as np
import pytest

from jaxbid.io import FileError
from tests.io.reading import read_psf

KERNEL = np.array([[0, 1, 2, 1, 0], [1, 4, 9, 3, 1], [0, 2, 3, 1, 0]]) / 28
SAMPLES = [(int(y), int(x), float(value)) for (y, x), value in np.ndenumerate(KERNEL)]
TABLES = {
    "titled": ("x,y,value", lambda y, x, v: f"{x},{y},{v}"),
    "untitled": ("", lambda y, x, v: f"{x - 2} {y - 1} {v}"),
    "rows first": ("Row;Col;Intensity", lambda y, x, v: f"{y + 1};{x + 1};{v}".replace(".", ",")),
    "commented": ("# y x psf", lambda y, x, v: f"{y:.3e} {x:.3e} {v}"),
    "value first": ("weight\tx\ty", lambda y, x, v: f"{v}\t{x}\t{y}"),
    "pandas": (",x,y,error,value", lambda y, x, v: f"{5 * y + x},{x},{y},0.5,{v}"),
    "surface": ("X,Y,Z", lambda y, x, v: f"{x},{y},{v}"),
    "without zeros": ("dx,dy,value", lambda y, x, v: f"{x - 2},{y - 1},{v}" if v else ""),
}


def read(tmp_path, title, lines):
    (tmp_path / "psf.csv").write_text("\n".join([title, *lines]))
    return read_psf(tmp_path / "psf.csv")


@pytest.mark.parametrize("name", TABLES)
def test_a_long_table_in_any_order(tmp_path, rng, name):
    title, line = TABLES[name]
    (psf,) = read(tmp_path, title, [line(*SAMPLES[at]) for at in rng.permutation(len(SAMPLES))])
    np.testing.assert_allclose(psf.pixels, KERNEL)


def test_a_volume_with_units(tmp_path):
    lines = [f"{65 * x} {65 * y} {0.2 * z:.1f} {v / (1 + z**2)}" for y, x, v in SAMPLES for z in (-1, 0, 1)]
    (psf,) = read(tmp_path, "x (nm) y (nm) z (um) value", lines)
    np.testing.assert_allclose(psf.pixels, [KERNEL / 4, KERNEL / 2, KERNEL / 4])
    assert (psf.spacing, psf.unit) == (pytest.approx({"Z": 0.2, "Y": 0.065, "X": 0.065}), "um")


def test_zero_is_the_origin(tmp_path):
    (psf,) = read(tmp_path, "x,y,value", ["-1,0,1", "0,0,4", "1,0,2", "2,0,1"])
    np.testing.assert_allclose(psf.pixels, np.array([[0, 1, 4, 2, 1]]) / 8)


def test_a_radial_profile_is_turned_about_its_axis(tmp_path):
    (psf,) = read(tmp_path, "radius,value", [f"{r},{6 - r}" for r in range(7)])
    cone = np.maximum(6 - np.hypot(*np.mgrid[-5:6, -5:6]), 0)
    np.testing.assert_allclose(psf.pixels, cone / cone.sum())


def test_a_tall_kernel_is_no_long_table(tmp_path):
    kernel = np.outer([1, 2, 3, 4, 5, 6, 5, 4, 3, 2, 1], [1, 2, 1])
    (psf,) = read(tmp_path, "", [",".join(map(str, row)) for row in kernel])
    np.testing.assert_allclose(psf.pixels, kernel / kernel.sum())


@pytest.mark.parametrize(
    ("lines", "cause"), [(["0,0,1", "0,0,2", "1,0,1"], "twice"), (["0,0,1", "1,0,2", "2.5,0,1"], "evenly")]
)
def test_coordinates_that_are_no_grid_are_refused(tmp_path, lines, cause):
    with pytest.raises(FileError, match=cause):
        read(tmp_path, "x,y,value", lines)
