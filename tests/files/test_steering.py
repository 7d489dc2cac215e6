"""The options `strength`, `region` and `candidate`."""

import json

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image, ImageOps

import jaxbid as jb
from tests.files.test_resuming import interrupt, is_started_again
from tests.report.results import CANDIDATES


def test_they_reach_the_engine_and_the_report(run, engine, photo):
    engine.candidates = CANDIDATES
    line = json.loads(run("deblur in.png -o a.png --strength 0.5 --region 1,2,9,8 --candidate 2 --json").out)
    report = jb.restore_file("in.png", "b.png", strength=0.5, region=(1, 2, 9, 8), candidate=2)
    assert [(call.strength, call.region, call.candidate) for call in engine.calls] == [
        (0.5, np.s_[2:10, 1:10], 2)
    ] * 2
    assert report.as_dict() == line | {"output": "b.png", "seconds": report.seconds}
    assert (line["strength"], line["region"]) == (0.5, [1, 2, 9, 8])
    assert [(each["psf_size"], each["chosen"]) for each in line["candidates"]] == [
        ([7, 7], False),
        ([1, 9], True),
    ]


def searched(run, engine, name, region="3,1,5,4"):
    done = run(f"deblur {name} -o out.npy --gamma linear --region {region}")
    assert done.status == 0, done.err
    return engine.calls[-1].image[engine.calls[-1].region]


@pytest.mark.parametrize("orientation", [1, 3, 6, 7])
def test_a_region_is_in_the_upright_photograph(run, engine, photo, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(photo).save("turned.png", exif=exif)
    with Image.open("turned.png") as image:
        expected = ImageOps.exif_transpose(image).crop((3, 1, 8, 5))
    np.testing.assert_array_equal(searched(run, engine, "turned.png"), expected)


def test_a_region_of_fits_counts_from_the_last_row(run, engine, photo):
    fits.writeto("in.fits", photo[..., 0])
    np.testing.assert_array_equal(searched(run, engine, "in.fits")[::-1], photo[::-1, :, 0][1:5, 3:8])


def test_a_region_has_all_planes_of_a_stack_and_a_span_of_a_signal(run, engine, rng):
    stack = rng.random((5, 10, 12), "float32")
    tifffile.imwrite("in.tif", stack, imagej=True, metadata={"axes": "ZYX"})
    np.save("in.npy", stack[0, 0])
    np.testing.assert_array_equal(searched(run, engine, "in.tif"), stack[:, 1:5, 3:8])
    np.testing.assert_array_equal(searched(run, engine, "in.npy --force", "3,0,5,1"), stack[0, 0, 3:8])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--strength 5", "from 0.25 (gentler) to 4"),
        ("--strength nan", "from 0.25"),
        ("--candidate 0", "from 1 up"),
        ("--region 1,2,3", "X,Y,WIDTH,HEIGHT"),
        ("--region 1,2,0,4", "X,Y,WIDTH,HEIGHT"),
        ("--region 1,2,3.5,4", "X,Y,WIDTH,HEIGHT"),
        ("--region 0,5,16,8", "16 pixels wide and 12 high"),
        ("--region 0,0,8,8 --psf disc:1", "--region is not allowed together with --psf"),
        ("--candidate 2 --burst", "--candidate is not allowed together with --burst"),
    ],
)
def test_a_bad_value_is_refused(run, engine, photo, flags, cause):
    done = run(f"deblur in.png -o out.png {flags}")
    assert done.status == 2 and cause in done.err and not engine.calls


@pytest.mark.parametrize("option", [{"strength": 2}, {"region": (0, 0, 40, 40)}, {"candidate": 2}])
def test_tiles_are_resumed_only_under_the_same(tiles, store, option):
    tiles.candidates = CANDIDATES
    interrupt(tiles, **option)
    assert is_started_again(jb.restore_file("in.zarr", "out.zarr", resume=True))


def test_the_defaults_may_be_spelled_out_on_resuming(tiles, store):
    interrupt(tiles)
    assert not is_started_again(jb.restore_file("in.zarr", "out.zarr", resume=True, strength=1, candidate=1))
