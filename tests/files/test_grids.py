"""PSFs on a grid: which the engine is handed, for each way of giving them, and how they are saved."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

import jaxbid as jb
from experiments.instruments import grids as experiment
from jaxbid.psf import stars
from jaxbid.report import figure
from tests.files.spots import effective, miss, spot

# No two cells are alike, so a grid that is turned or mirrored does not pass.
SIGMAS = np.array([[1.0, 1.2, 1.4], [1.6, 1.8, 2.0]])
GRID = np.array([[spot((21, 21), sigma) for sigma in row] for row in SIGMAS])
VOLUMES = np.array([spot((13, 11, 11), (sigma, 1, 1)) for sigma in (1.0, 1.6)])


def misses(varying, sigmas=SIGMAS):
    cells = np.shape(sigmas)
    assert varying.grid.shape[: len(cells)] == cells
    return max(miss(np.asarray(varying.grid[cell]), sigmas[cell]) for cell in np.ndindex(cells))


@pytest.fixture
def frame(run, rng):
    def frame(shape=(40, 60), primary=(), **keys):
        units = [fits.PrimaryHDU(header=fits.Header(dict(primary)))]
        fits.HDUList([*units, fits.ImageHDU(rng.random(shape), fits.Header(keys))]).writeto("in.fits")

    return frame


def stpsf(places, planes, **keys):
    places = {f"DET_YX{at}": str(tuple(map(float, place))) for at, place in enumerate(places)}
    fits.writeto("psf.fits", planes, fits.Header({"OVERSAMP": 4} | places | keys))


@pytest.mark.parametrize("suffix", [".npy", ".tif", ".fits"])
def test_a_plain_grid_lies_in_equal_cells(given, frame, suffix):
    frame()
    write = {".npy": np.save, ".fits": fits.writeto}.get(suffix)
    # As tifffile stores such a shape by default.
    write = write or (lambda *what: tifffile.imwrite(*what, photometric="rgb", planarconfig="separate"))
    write(f"psf{suffix}", GRID)
    (psf,) = given(f"in.fits --psf psf{suffix}")
    assert misses(psf) < 1e-4 and psf.centres == ((9.5, 29.5), (9.5, 29.5, 49.5))
    assert "a grid of 2x3 PSFs" in given.said


def test_the_psfs_of_a_grid_are_cleaned_alike(given, frame):
    frame()
    places = [[(14, 12), (14, 12)], [(14, 12), (14, 14)]]
    np.save(
        "psf.npy", [[1e4 * spot((25, 25), 1.2, place) + 100 + place[1] for place in row] for row in places]
    )
    grid = np.asarray(given("in.fits --psf psf.npy")[0].grid)
    assert miss(grid[0, 0], 1.2) < 1e-3 and miss(np.roll(grid[1, 1], -2, 1), 1.2) < 1e-3
    assert all(words in given.said for words in ("background", "was centred", "distortion"))


def test_an_oversampled_plain_grid_is_binned(given, frame):
    frame()
    fine = [[spot((64, 64), 3 * sigma, (31.5, 31.5)) for sigma in row] for row in SIGMAS]
    fits.writeto("psf.fits", np.array(fine), fits.Header({"OVERSAMP": 3}))
    assert misses(given("in.fits --psf psf.fits")[0]) < 0.005


@pytest.mark.parametrize(("version", "side"), [("1.2.1", 84), ("2.2.0", 81)])
def test_stpsf_lists_columns_first_but_stores_rows_first_from_1_3(given, frame, version, side):
    frame()
    planes = effective(SIGMAS.T if version < "1.3" else SIGMAS, side, 4)
    stpsf([(y, x) for x in (0, 30, 59) for y in (0, 39)], planes, VERSION=version, DATAVERS=version)
    (psf,) = given("in.fits --psf psf.fits")
    assert misses(psf) < 1e-3 and psf.centres == ((0, 39), (0, 30, 59))


@pytest.mark.parametrize(
    ("keys", "shares", "said"),
    [
        ({"primary": {"SUBSTRT1": 101, "SUBSTRT2": 1}}, (0.4975, 0.7975), "column 100"),
        ({"LTV1": -100.0, "LTV2": 0.0}, (0.4975, 0.7975), "column 100"),
        ({}, (0, 0.2975), "wrong for a cut-out"),
    ],
)
def test_a_part_of_a_detector_gets_its_own_psfs(given, frame, keys, shares, said):
    frame(**keys)
    stpsf([(0, 0), (0, 200)], effective([1, 2], 81, 4))
    grid = np.asarray(given("in.fits --psf psf.fits")[0].grid)
    for psf, share in zip(grid[0], shares, strict=True):
        np.testing.assert_allclose(
            psf, (1 - share) * spot(psf.shape, 1) + share * spot(psf.shape, 2), atol=1e-5
        )
    assert said in given.said


@pytest.mark.parametrize(("chip", "sigma"), [(2, 1.0), (1, 1.5)])
def test_a_standard_library_gives_the_chip_of_the_image(given, run, frame, chip, sigma):
    rows, columns = (0, 682, 1365, 2048, 2049, 2731, 3413, 4096, 9999), (0, 682, 1365, 2048, 2731, 3413, 4096)
    keys = {
        f"{key}{n:02}": at
        for key, each in (("JPSFY", rows), ("IPSFX", columns))
        for n, at in enumerate(each, 1)
    }
    planes = np.repeat(effective([1.0, 1.5], 61, 4), 28, axis=0)
    fits.writeto("psf.fits", planes, fits.Header({"NXPSFS": 7, "NYPSFS": 8} | keys))
    frame(CCDCHIP=chip, LTV1=-661.0, LTV2=-1.0)
    (psf,) = given("in.fits --psf psf.fits")
    assert misses(psf, np.full((2, 3), sigma)) < 1e-3 and psf.centres[1] == (-0.5, 20, 59.5)
    fits.delval("in.fits", "CCDCHIP", 1)
    assert "CCDCHIP should be one of 1, 2" in " ".join(
        run("deblur in.fits -o b.fits --psf psf.fits").err.split()
    )


def test_a_psfex_model_is_evaluated_over_the_frame(given, frame):
    frame(LTV1=-500.0)  # Its positions are those of the image itself.
    narrow, wide = effective([1, 2], 41, 2)
    # The share of the wide one is 0.3 + 0.4 x + 0.8 y².
    basis = np.multiply.outer([0.3, 0.4, 0, 0, 0, 0.8], wide - narrow)
    basis[0] += narrow
    keys = {"POLNAXIS": 2, "POLNAME1": "X_IMAGE", "POLNAME2": "Y_IMAGE", "POLNGRP": 1, "POLDEG1": 2}
    keys |= {"POLZERO1": 31, "POLSCAL1": 56, "POLZERO2": 21, "POLSCAL2": 32}
    keys |= {"PSF_SAMP": 0.5, "PSFAXIS1": 41, "PSFAXIS2": 41}
    column = fits.Column("PSF_MASK", f"{basis.size}E", dim="(41, 41, 6)", array=basis[None])
    fits.BinTableHDU.from_columns([column], fits.Header(keys), name="PSF_DATA").writeto("in.psf")
    (psf,) = given("in.fits --psf in.psf")
    assert (psf.centres[0][::4], psf.centres[1][::4]) == ((4, 20, 36), (2, 30, 58))
    for cell, share in ((4, 0), 0.1), ((0, 4), 0.5), ((4, 8), 0.5):
        expected = (1 - share) * spot(psf.grid.shape[2:], 1) + share * spot(psf.grid.shape[2:], 2)
        np.testing.assert_allclose(psf.grid[cell], expected, atol=1e-5)


@pytest.mark.parametrize("shape", [(2, 13, 11, 11), (2, 1, 1, 13, 11, 11)])
def test_a_series_of_volumes_goes_by_depth(given, rng, shape):
    np.save("in.npy", rng.random((16, 20, 20)))
    np.save("psf.npy", VOLUMES.reshape(shape))
    (psf,) = given("in.npy --psf psf.npy --save-psf saved.tif")
    assert psf.centres[0] == (3.5, 11.5) and miss(np.asarray(psf.grid[1, 0, 0]), (1.6, 1, 1)) < 1e-4
    np.testing.assert_allclose(given("in.npy --psf saved.tif")[0].grid, psf.grid, atol=1e-7)


def test_a_flat_grid_serves_each_plane_of_a_stack(given, rng):
    np.save("in.npy", rng.random((2, 40, 60)))
    np.save("psf.npy", GRID)
    assert [misses(psf) < 1e-4 for psf in given("in.npy --psf psf.npy")] == [True, True]


def test_optics_change_with_depth_under_an_index_mismatch(given, rng):
    np.save("in.npy", rng.random((13, 15, 15)))
    optics = "in.npy --spacing 0.5,0.1,0.1 --psf optics:na=1.3,wavelength=520,index=1.515,sample_index="
    (psf,) = given(f"{optics}1.33,first_depth=2")
    for layer, depth in (0, 2), (-1, 8):
        form = jb.OpticsPSF(1.3, 520, 1.515, (0.5, 0.1, 0.1), sample_index=1.33, depth=depth)
        np.testing.assert_allclose(psf.grid[layer, 0, 0], form.render((13, 15, 15)), atol=1e-6)
    assert psf.centres[0][0] == 0 and psf.centres[0][-1] == 12
    assert given(f"{optics}1.33,depth=5")[0].ndim == given(f"{optics}1.514")[0].ndim == 3


@pytest.mark.parametrize(
    ("image", "psf", "cause"),
    [
        ((40, 60), GRID.reshape(6, 21, 21), "(rows, columns, height, width)"),
        ((40, 60), VOLUMES, "no Z axis"),
        ((40, 60), VOLUMES[:, None, None], "have 3 axes"),
        ((16, 40, 60), 50 * GRID, "by depth, or flat PSFs"),
        ((2, 16, 20, 20), VOLUMES, "by depth, or one for each channel"),
        ((40, 60), GRID * (SIGMAS < 2)[..., None, None], "at [1, 2] of its 2x3 cells, is all zero"),
    ],
)
def test_what_could_be_misread_is_refused(run, engine, image, psf, cause):
    np.save("in.npy", np.ones(image))
    np.save("psf.npy", psf)
    done = run(f"deblur in.npy -o out.npy --psf psf.npy --axes {'CZYX'[-len(image) :]}")
    assert done.status == 2 and cause in " ".join(done.err.split())


@pytest.mark.parametrize(
    ("places", "keys", "cause"),
    [
        ([(0, 0), (9, 9)], {}, "whole rows and columns"),
        ([(0, 0)], {}, "2 PSFs, but its header gives 1"),
        ([(0, 0), (0, 59)], {"LTV1": -900.0}, "outside the grid"),
        ([(0, 0), (0, 59)], {"LTM1_1": 0.5}, "binned or drizzled"),
    ],
)
def test_positions_that_cannot_be_used_are_refused(run, engine, frame, places, keys, cause):
    frame(**keys)
    stpsf(places, effective([1, 2], 41, 4))
    done = run("deblur in.fits -o out.fits --psf psf.fits")
    assert done.status == 2 and cause in " ".join(done.err.split())


def test_a_grid_that_covers_part_of_the_frame_is_noted(given, frame):
    frame()
    stpsf([(0, 0), (0, 20)], effective([1, 2], 41, 4))
    given("in.fits --psf psf.fits")
    assert "does not cover" in given.said


UNEVEN = ((0.0, 39.0), (2.25, 20.0, 59.0))


@pytest.mark.parametrize("suffix", [".tif", ".ome.tif", ".fits", ".fits.gz", ".csv", ".txt", ".png", ".webp"])
def test_a_saved_grid_is_read_back_with_its_centres(given, frame, suffix):
    frame()
    report = jb.restore_file("in.fits", "a.fits", psf=jb.Varying(GRID, UNEVEN), save_psf=f"psf{suffix}")
    assert report.as_dict()["psf_grid"] == [2, 3]
    psf = given(f"in.fits --psf psf{suffix}")[-1]
    assert psf.centres == UNEVEN and misses(psf) < (0.1 if suffix == ".webp" else 1e-3)


def test_formats_without_room_for_the_centres_say_so(given, engine, frame):
    frame()
    engine.grid = jb.Varying(GRID)
    given("in.fits --save-psf equal.npy")
    assert "positions" not in given.said and misses(given("in.fits --psf equal.npy")[0]) < 1e-4
    engine.grid = jb.Varying(GRID, UNEVEN)
    given("in.fits --save-psf uneven.npy")
    assert "interpolated" in given.said
    np.testing.assert_allclose(
        np.load("uneven.npy")[1, 4], (0.859 * GRID[:, 2] + 0.141 * GRID[:, 1]).mean(0), atol=1e-4
    )
    given("in.fits --save-psf psf.pgm")
    assert "cannot be read back" in given.said and Image.open("psf.pgm").copy().size == (63, 42)


def test_a_table_that_lost_lines_is_no_grid(run, engine, frame):
    frame()
    jb.restore_file("in.fits", "a.fits", psf=GRID, save_psf="psf.csv")
    Path("psf.csv").write_text("\n".join(Path("psf.csv").read_text().splitlines()[:-1]))
    assert "saved as a grid" in " ".join(run("deblur in.fits -o b.fits --psf psf.csv").err.split())


@pytest.mark.parametrize("suffix", [".fits", ".tif", ".npy"])
def test_channels_are_saved_with_a_grid_each(given, frame, suffix):
    frame((2, 40, 60), CTYPE3="WAVE")
    jb.restore_file("in.fits", "a.fits", psf=[GRID, spot((9, 9), 0.8)], save_psf=f"psf{suffix}")
    first, second = given(f"in.fits --psf psf{suffix}")[-2:]
    assert misses(first) < 1e-4 and misses(second, np.full((2, 3), 0.8)) < 1e-4


def test_the_figure_thins_a_large_grid(run, engine, frame, monkeypatch):
    frame()
    engine.grid, drawn = jb.Varying(np.broadcast_to(GRID[:1, :1], (9, 2, 21, 21))), []
    monkeypatch.setattr(figure, "write", lambda stream, path, panels, title: drawn.extend(panels))
    assert "on a grid of 9x2" in run("deblur in.fits -o out.fits --plot a.png").out
    assert "10 shown" in drawn[2].title and np.sum(drawn[2].values == 1) == 10


@pytest.mark.parametrize("is_blind", [False, True])
def test_a_job_resumes_with_its_grid(run, tiles, store, little_memory, is_blind):
    np.save("psf.npy", GRID)
    command = "deblur in.zarr -o out.zarr --json" + " --psf psf.npy" * (not is_blind)
    tiles.grid, tiles.left, tiles.failure = jb.Varying(GRID), 5, KeyboardInterrupt()
    run(command)
    tiles.left = np.inf
    assert json.loads(run(command, "--resume").out)["psf_grid"] == [2, 3]
    assert len(tiles.done) == 12 and (is_blind or misses(tiles.calls[-1].psf) < 1e-4)


def sky(rng, growth):
    """Stars that widen to the right, with galaxies among them."""
    light = np.full((160, 256), 200.0)
    for number, cell in enumerate(np.ndindex(5, 8)):
        place = 32 * np.array(cell) + 16 + rng.uniform(-4, 4, 2)
        sigma = (1.1 + growth * place[1] / 255) * (1 if number % 5 else 1.6)
        light += rng.uniform(2e4, 2e5) * spot(light.shape, sigma, place)
    return rng.poisson(light).astype(np.float32)


def test_stars_give_a_grid_only_if_they_differ(given, rng, monkeypatch):
    # As in a large frame, they are looked for in windows.
    monkeypatch.setattr(stars, "_WINDOWS", 3)
    monkeypatch.setattr(stars, "_WINDOW", 64)
    fits.writeto("in.fits", np.array([sky(rng, 1.1), sky(rng, 0)]))
    grid, single = given("in.fits --psf stars")
    sigmas = np.broadcast_to(1.1 + 1.1 * np.array(grid.centres[1]) / 255, (7, 7))
    assert grid.centres[1][-1] == 255 and misses(grid, sigmas) < 0.1 and miss(single, 1.1) < 0.03


def test_a_known_grid_beats_the_psf_of_the_centre(tmp_path):
    truth, counts, grid = experiment.star_field(300, side=96, stars=20)
    np.save(tmp_path / "in.npy", counts)
    errors = []
    # As a grid too, the centre's PSF needs no program of its own.
    for psf in np.broadcast_to(grid[1, 1], grid.shape), grid:
        jb.restore_file(tmp_path / "in.npy", tmp_path / "out.npy", psf=psf, force=True)
        errors.append(np.mean((np.load(tmp_path / "out.npy") - truth) ** 2))
    assert errors[0] < np.mean((counts - truth) ** 2) and 10 * np.log10(errors[0] / errors[1]) > 2
