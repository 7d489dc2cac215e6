"""`deconvolve` on a `DataArray`. Most tests stand in for the engine, and look at what it is asked for."""

import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import dask.array
import numpy as np
import pytest
import xarray as xr
from scipy import signal

import jaxbid as jb
from jaxbid.measure.tone import ToneCurve
from jaxbid.restore.plan import Plan
from jaxbid.restore.restorer import Tile
from jaxbid.restore.scene import Units
from jaxbid.restore.tiles import Tiling
from jaxbid.search.judge import Verdict

RNG = np.random.default_rng(0)
SIZES = {"time": 2, "channel": 3, "z": 6, "y": 40, "x": 36}


def labelled(*names, **coords):
    return xr.DataArray(RNG.random([SIZES.get(name, 5) for name in names]), coords, names)


def steps(name, size, units=None):
    return name, size * np.arange(SIZES[name]), {"units": units} if units else {}


@pytest.fixture
def asked(monkeypatch):
    """The requests to an engine that doubles the image. It doubts its second one, and finds a wider PSF."""
    requests = []

    def estimate(image, options, report):
        requests.append(
            SimpleNamespace(**vars(image), psf=image.psf, weight=image.weight, psf_size=options.psf_size)
        )
        report(0.5, "halfway")
        is_second = len(requests) == 2
        psf = np.ones((3 + 2 * is_second,) * len(image.frame)) if image.psf is None else image.psf
        status = jb.Status.UNRELIABLE if is_second else jb.Status.ALREADY_SHARP
        verdict = Verdict(psf, ToneCurve(), status, ("Always.", "Doubtful.")[: 1 + is_second])
        units = Units(0.0, 1.0, ToneCurve(), 1.0)
        return Plan(verdict, units, Tiling.whole(image.frame), 1.0, options.uncertainty), None

    def tile(restorer, block, core=()):
        return Tile(np.stack([2 * block.values, 3 * block.values][: 1 + restorer.plan.has_std]), jb.Status(0))

    monkeypatch.setattr("jaxbid.restore.pipeline.estimate", estimate)
    monkeypatch.setattr("jaxbid.restore.restorer.Restorer.__call__", tile)
    return requests


def test_a_lopsided_blur_is_removed_under_a_transposed_psf_that_runs_the_other_way():
    scene, psf = np.kron(RNG.uniform(1, 5, (9, 9)), np.ones((6, 6))), np.zeros((7, 7))
    psf[3, 3:], psf[:3, 6] = 2, 1
    blurred = signal.convolve2d(scene, psf / psf.sum(), "valid") + RNG.normal(0, 0.01, (48, 48))
    image = xr.DataArray(blurred, {"y": -0.5 * np.arange(48), "x": 0.5 * np.arange(48)})
    offsets = 0.5 * np.arange(-3, 4)
    result = jb.deconvolve(image, xr.DataArray(psf[::-1].T, {"x": offsets, "y": offsets}))
    np.testing.assert_allclose(result.image, jb.deconvolve(blurred, psf).image, atol=1e-5)
    assert np.std(result.image.values - scene[3:-3, 3:-3]) < np.std(blurred - scene[3:-3, 3:-3]) / 2


def test_the_labels_come_back_in_any_order_of_dimensions(asked):
    image = labelled("x", "channel", "z", "time", "y", x=steps("x", 0.1), channel=list("abc"))
    image = image.assign_coords(well="B2", height=image.isel(channel=0, time=0, drop=True))
    image = image.rename("cells").assign_attrs(units="photons")
    image.encoding["dtype"] = "uint8"
    result = jb.deconvolve(image, uncertainty=True)
    xr.testing.assert_identical(result.image, image.copy(data=2 * image.data))
    xr.testing.assert_identical(result.std, image.copy(data=3 * image.data))
    assert not result.image.encoding
    assert [each.pixels.shape for each in asked] == [(3, 6, 40, 36)] * 2


def test_time_points_get_their_own_psfs_and_the_worst_status(asked):
    shares = []
    image = labelled("time", "y", "x", time=[10.0, 25.0], y=steps("y", -2.0, "nm"), x=steps("x", 2.0, "nm"))
    result = jb.deconvolve(image, progress=lambda share, what: shares.append(share))
    assert result.status is jb.Status.UNRELIABLE and result.notes == ("Always.", "At time[1]: Doubtful.")
    assert shares == sorted(shares) and shares[0] < 0.5 and shares[-1] == 1
    assert result.psf.sel(time=10.0, y=2.0, x=2.0) == 1 / 9 and result.psf.sel(time=10.0, y=4.0, x=0.0) == 0
    jb.deconvolve(image, result.psf)
    np.testing.assert_allclose([each.psf for each in asked[2:]], result.psf)


@pytest.mark.parametrize(
    ("coords", "spacing", "is_noted"),
    [
        ({"z": (-0.3, "µm"), "y": (100, "nm"), "x": (1e-7, "metres")}, (3, 1, 1), False),
        ({"z": (2,), "y": (1,), "x": (1,)}, (2, 1, 1), False),
        ({"z": (2, "s"), "y": (1, "um"), "x": (1, "um")}, None, True),
        ({"y": (0.1, "um"), "x": (0.1, "um")}, None, True),
        ({}, None, False),
    ],
)
def test_coordinates_give_the_spacing(asked, coords, spacing, is_noted):
    image = labelled("y", "x", "z", **{name: steps(name, *each) for name, each in coords.items()})
    assert ("one unit" in jb.deconvolve(image).notes[0]) == is_noted
    assert asked[0].spacing == spacing


def test_uneven_coordinates_are_refused_unless_the_spacing_is_given(asked):
    image = labelled("y", "x", "z", z=[0, 1, 2, 3, 5, 6])
    with pytest.raises(ValueError, match="'z' are not evenly spaced"):
        jb.deconvolve(image)
    jb.deconvolve(image, spacing=(1, 2, 4), psf_size={"x": 7, "z": 3, "y": 5}, region={"y": slice(4, None)})
    assert asked[0].spacing == (4, 1, 2) and asked[0].psf_size == (3, 5, 7)
    assert asked[0].region == (slice(0, 6), slice(4, 40), slice(0, 36))


@pytest.mark.parametrize(
    ("names", "options", "shapes"),
    [
        (("z", "y", "x"), {"psf": np.ones((3, 3))}, [(1, 40, 36)] * 6),
        (("z", "y", "x"), {"psf": jb.Varying(np.ones((2, 2, 3, 3)))}, [(1, 40, 36)] * 6),
        (("z", "y", "x"), {"channel_axis": "z"}, [(6, 40, 36)]),
        (("y", "time", "x"), {"channel_axis": -2}, [(2, 40, 36)]),
        (("well", "y", "x"), {}, [(1, 40, 36)] * 5),
        (("well", "y", "x"), {"psf": np.ones((3, 3, 3))}, [(1, 5, 40, 36)]),
        (("channel", "y", "x", "rgb"), {}, [(5, 40, 36)] * 3),
        (("dim_0", "dim_1"), {}, [(1, 5, 5)]),
        (("channel", "time"), {}, [(3, 2)]),
    ],
)
def test_names_and_arguments_give_the_axes(asked, names, options, shapes):
    image = labelled(*names)
    xr.testing.assert_equal(jb.deconvolve(image, **options).image, 2 * image)
    assert [each.pixels.shape for each in asked] == shapes


def test_coordinates_explain_an_unknown_name(asked):
    dates = np.arange(5).astype("datetime64[D]").astype("datetime64[ns]")
    result = jb.deconvolve(labelled("night", "dye", "y", "x", night=dates, dye=list("abcde")))
    assert [each.pixels.shape for each in asked] == [(5, 40, 36)] * 5 and result.notes[0] == "Always."


def test_a_plain_psf_has_the_order_of_the_image(asked):
    psf = RNG.random((3, 5, 4))
    result = jb.deconvolve(labelled("x", "y", "z"), psf)
    np.testing.assert_allclose(asked[0].psf, psf.T / psf.sum())
    np.testing.assert_allclose(result.psf, psf / psf.sum())


def test_each_channel_gets_the_psf_and_the_noise_with_its_label(asked):
    psf = xr.DataArray(RNG.random((3, 5, 4)), {"channel": list("dcba")}, ("x", "y", "channel"))
    noise = xr.DataArray([1.0, 2.0, 3.0], {"channel": list("cab")})
    jb.deconvolve(labelled("channel", "y", "x", channel=list("abc")), psf, noise_std=noise)
    for request, own in zip(asked, psf.values.T[::-1], strict=False):
        np.testing.assert_allclose(request.psf, own / own.sum())
    assert [each.noise_std for each in asked] == [2, 3, 1]


def test_the_origin_of_a_psf_is_where_its_coordinates_are_zero(asked):
    jb.deconvolve(labelled("x"), xr.DataArray([1.0, 4.0, 2.0, 2.0, 1.0], {"x": [-1, 0, 1, 2, 3]}))
    np.testing.assert_allclose(asked[0].psf, [0, 0, 0.1, 0.4, 0.2, 0.2, 0.1])


def test_a_mask_is_aligned_by_names_and_coordinates(asked):
    image = labelled("time", "channel", "y", "x", y=steps("y", 0.1))
    mask = image.isel(time=0, channel=0) > 0.2
    turned = mask.T.isel(y=slice(None, None, -1))
    for given in (turned.assign_coords(y=turned.y.astype("float32")), mask.values):
        jb.deconvolve(image, mask=given)
        np.testing.assert_array_equal(asked[-1].weight, [mask] * 3)
    jb.deconvolve(image.values[0, 0], mask=mask)
    np.testing.assert_array_equal(asked[-1].weight, [mask])


def test_a_lazy_image_stays_lazy(asked):
    def refuse(*arguments, **keywords):
        raise AssertionError("It was computed.")

    image = labelled("y", "time", "x").chunk(y=20)
    with dask.config.set(scheduler=refuse):
        result = jb.deconvolve(image, np.ones((3, 3)), mask=image.notnull())
    assert isinstance(result.image.data, dask.array.Array) and result.image.name is None
    xr.testing.assert_equal(result.image, 2 * image)


def test_a_burst_loses_its_dimension(asked, monkeypatch):
    def merged(burst, options, report):
        frames = [burst.read(index) for index in range(len(burst.names))]
        assert [each.part(()).noise for each in frames] == [1, 2]
        return replace(frames[0], pixels=sum(each.pixels for each in frames) / 2)

    monkeypatch.setattr("jaxbid.restore.pipeline.merged", merged)
    image = labelled("channel", "y", "time", "x", time=[0, 1], x=steps("x", 1))
    for given, axis in ((image, "time"), ([image[:, :, 0], image[:, :, 1].T], 0)):
        result = jb.deconvolve(given, frame_axis=axis, noise_std=[1.0, 2.0])
        xr.testing.assert_equal(result.image.drop_vars("time", errors="ignore"), image.sum("time"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"channel_axis": "band"}, "channel_axis is 'band'"),
        ({"psf": np.ones((2, 3, 3))}, "give a DataArray"),
        ({"psf": xr.DataArray(np.ones((3, 3)))}, "dimension 'dim_0'"),
        ({"psf": xr.DataArray(np.ones((3, 3)), {"x": [-0.2, 0, 0.2]}, ("y", "x"))}, "steps of the image"),
        ({"psf": xr.DataArray(np.ones((3, 3, 3)), dims=("time", "y", "x"))}, "3 items and the image 2"),
        ({"mask": xr.DataArray(np.ones(36, bool), {"x": 0.1 * np.arange(36) + 0.05})}, "image's labels"),
        ({"mask": np.ones((36, 40), bool)}, "has shape"),
        ({"spacing": {"y": 1, "z": 2}}, "the blur acts along"),
    ],
)
def test_what_does_not_fit_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        jb.deconvolve(labelled("time", "y", "x", x=steps("x", 0.1)), **options)


def test_a_plain_array_has_no_names():
    with pytest.raises(ValueError, match="only for an xarray"):
        jb.deconvolve(np.ones((8, 8, 3)), channel_axis="rgb")


def test_a_plain_array_imports_neither_xarray_nor_a_viewer():
    program = "import sys, jaxbid; jaxbid.deconvolve([[1.0] * 20] * 20); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert not {"xarray", "napari", "qtpy"} & set(done.stdout.split())
