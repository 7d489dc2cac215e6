"""What a page shows of an image, and how it stays small."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits

import jaxbid as jb
from jaxbid import io
from jaxbid.report import page as pages, summary, view
from jaxbid.report.summary import Commands, Rectangle, Subject
from tests.report.results import CANDIDATES, HOOK, decoded, entries_of, pictures_of, write_page


def entry_of(before, after, axes, budget, **more):
    spatial = tuple(at for at, axis in enumerate(axes) if axis in "ZYX")
    found = np.ones((3,) * len(spatial)), "completed", (), "linear", 1.0, None
    subject = Subject("in", io.Picture(before, axes), after, None, spatial, *found, **more)
    entry = pages.of_result(subject, Commands(), budget)
    assert len(view.as_json(entry)) <= budget
    return entry["pictures"]


def test_a_small_photograph_is_shown_exactly(run, engine, photo, monkeypatch):
    monkeypatch.setattr("jaxbid.report.figure.find_spec", lambda name: None)
    engine.effect = lambda image: image[::-1]
    assert run("deblur in.png -o out.png --plot page.html").status == 0
    pictures = pictures_of("page.html")
    (piece,) = pictures["planes"][0]["pieces"]
    np.testing.assert_array_equal(decoded(piece["before"]), photo)
    np.testing.assert_array_equal(decoded(piece["after"]), photo[::-1])
    assert not pictures["reductions"]


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e60])
def test_stars_are_stretched_alike_before_and_after(tmp_path, rng, scale):
    before = rng.normal(100, 1, (60, 60))
    before[10, 10], before[30, 30], before[40, 40:42] = 5000, 120, (np.nan, np.inf)
    after = np.nan_to_num(before, nan=100, posinf=100)
    after[10, 10] *= 4
    pictures = pictures_of(write_page(tmp_path / "page.html", scale * before, scale * after))
    left, right = (decoded(pictures["planes"][0]["pieces"][0][name]) for name in ("before", "after"))
    assert np.argwhere(left != right).tolist() == [[10, 10], [40, 40], [40, 41]]
    # On a straight scale, the faint star would be lost in the sky.
    assert right[10, 10] == 255 > left[10, 10] and left[30, 30] > np.median(left) + 15
    assert pictures["planes"][0]["hasGaps"]


def test_channels_have_a_scale_and_a_psf_each_and_planes_share_them(run, engine, rng):
    stack = rng.uniform(0.5, 1, (4, 2, 20, 24)) * np.reshape([1, 100], (2, 1, 1))
    stack[0] /= 4
    tifffile.imwrite("in.tif", stack.astype("float32"), imagej=True, metadata={"axes": "ZCYX"})
    jb.restore_file("in.tif", "out.tif", psf=[np.ones((3, 3, 3)), np.ones((3, 5, 7))], plot="page.html")
    pictures = pictures_of("page.html")
    assert [axis["name"] for axis in pictures["axes"]] == ["Z", "Channel"]
    means = np.reshape([decoded(each["pieces"][0]["after"]).mean() for each in pictures["planes"]], (4, 2))
    np.testing.assert_allclose(means[:, 0], means[:, 1], atol=8)
    assert (means[0] < means[1] / 4).all()
    from_above = [decoded(pictures["psfs"][each["psfs"]][0]["picture"]) for each in pictures["planes"]]
    assert [np.count_nonzero(each) for each in from_above] == [9, 35] * 4


def test_fits_is_shown_with_its_first_row_at_the_bottom(run, engine):
    fits.writeto("in.fits", np.repeat(np.arange(20, dtype="float32"), 30).reshape(20, 30))
    run("deblur in.fits -o out.fits --plot page.html")
    shown = decoded(pictures_of("page.html")["planes"][0]["pieces"][0]["before"])
    assert (shown[0, 0], shown[-1, 0]) == (255, 0)


def test_a_large_picture_has_true_crops_of_its_region_and_of_what_changed(rng):
    before = rng.integers(0, 200, (1501, 2003), "uint8")
    after = before.astype("float32")
    after[1200:1300, 300:400] += 50
    pictures = entry_of(before, after, "YX", 1_300_000, region=Rectangle(1700, 100, 100, 100))
    _, *crops = (Rectangle(**box) for box in pictures["boxes"])
    for (x, y), box in zip([(1750, 150), (350, 1250)], crops, strict=False):
        assert box.x < x < box.x + box.width and box.y < y < box.y + box.height
    overview, *pieces = pictures["planes"][0]["pieces"]
    for box, piece in zip(crops, pieces, strict=True):
        true = after[box.y : box.y + box.height, box.x : box.x + box.width]
        assert np.abs(decoded(piece["after"]) - true).mean() < 4
    step = pictures["step"]
    means = before[: 100 * step, : 100 * step].reshape(100, step, 100, step).mean(axis=(1, 3))
    assert np.abs(decoded(overview["before"])[:100, :100] - means).mean() < 4
    assert len(crops) > 1 and f"shrunk {step} times" in pictures["reductions"][0]


def test_a_deep_stack_gives_up_planes_before_pixels_or_channels(rng):
    stack = rng.random((300, 3, 48, 48), "float32")
    pictures = entry_of(stack, stack, "ZCYX", 300_000)
    depths, channels = (axis["labels"] for axis in pictures["axes"])
    assert (pictures["step"], len(channels)) == (1, 3) and 12 < len(depths) < 300
    assert int(depths[0].split()[0]) < 20 and int(depths[-1].split()[0]) > 280
    assert f"{3 * len(depths)} of the 900 planes" in pictures["reductions"][0]


@pytest.mark.parametrize("shape", [(300_000,), (2, 70_000), (70_000, 2), (2, 2)])
def test_any_shape_fits(rng, shape):
    values = rng.random(shape)
    frame, *crops = entry_of(values, values, "YX"[-len(shape) :], pages.share_of(1000))["boxes"]
    assert frame["width"] * frame["height"] == values.size and bool(crops) == (values.size > 4)


class Ramp(io.OnDisk):
    def read(self, window):
        rows, columns = (np.arange(span.start, span.stop, dtype="float32") for span in window)
        return rows[:, None] + columns


def test_an_image_on_disk_is_never_held_whole():
    ramp = Ramp((4000, 4000), np.dtype("float32"))
    tracemalloc.start()
    try:
        pictures = entry_of(ramp, ramp, "YX", pages.share_of(1000))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    overview = decoded(pictures["planes"][0]["pieces"][0]["after"])
    assert peak < ramp.size * ramp.dtype.itemsize / 2
    np.testing.assert_allclose(overview.diagonal(), np.linspace(0, 255, len(overview)), atol=12)


def test_a_tiled_run_gets_its_page_with_error_bars(run, tiles, store, little_memory):
    assert run("deblur in.zarr -o out.zarr --std std.zarr --plot page.html").status == 0
    (plane,) = pictures_of("page.html")["planes"]
    low, high = plane["levels"]["after"]
    expected = 255 * np.clip((store + 1 - low) / (high - low), 0, 1)
    np.testing.assert_allclose(decoded(plane["pieces"][0]["after"]), expected, atol=0.51)
    assert plane["levels"]["std"] == [0, 2] and not Path("out.zarr.unfinished").exists()


def test_the_findings_are_in_words_and_candidates_at_one_scale(tmp_path, rng):
    image, smear = rng.random((8, 8)), np.pad(np.ones((3, 11)), 4)
    fields = {"psf": smear, "predicted_gain": 6.02, "candidates": CANDIDATES, "notes": ("A note.",)}
    (entry,) = entries_of(
        write_page(tmp_path / "a.html", image, image, status=jb.Status.UNRELIABLE, **fields)
    )
    facts = dict(entry["facts"])
    assert (entry["label"], entry["notes"]) == ("Doubtful", ["A note."])
    assert facts["Blur"] == "Straight motion, about 11 pixels long, at 0°."
    assert "50% less" in facts["Predicted gain"]
    hook, line = (decoded(figures[0]["picture"]) for figures in entry["pictures"]["candidates"])
    assert hook.shape == line.shape and (np.count_nonzero(hook), np.count_nonzero(line)) == (5, 9)


def drawn(form):
    return np.asarray(form.render((31, 31)))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: np.kron(HOOK, np.ones((3, 3))), "Shake, about 9 pixels wide and 9 high"),
        (lambda: drawn(jb.LinePSF(15.0, 30.0)), "Straight motion, about 15 pixels long, at 30°"),
        (lambda: drawn(jb.LinePSF(21.0, 120.0)), "Straight motion, about 21 pixels long, at 120°"),
        (lambda: drawn(jb.DiscPSF(2.5)), "Defocus, about 5 pixels across"),
        (lambda: drawn(jb.DiscPSF(9.0)), "Defocus, about 18 pixels across"),
        (lambda: drawn(jb.GaussianPSF(1.0)), "Soft blur, about 5 pixels wide and 5 high"),
        (lambda: drawn(jb.MoffatPSF(3.0, 2.5)), "Soft blur, about 9 pixels wide and 9 high"),
        (lambda: np.kron(np.ones((3, 3)), np.pad([[1.0]], 3)), "Scattered specks, about 15 pixels"),
        (lambda: np.ones((5, 3, 3)), "About 3 pixels wide, 3 high and 5 deep"),
        (lambda: np.ones(7), "About 7 pixels long"),
    ],
)
def test_the_kind_of_blur_is_named_in_spite_of_a_haze(rng, make, words):
    psf = make()
    assert summary.describe_blur(psf).startswith(words)
    rough = psf * rng.uniform(0.8, 1.2, psf.shape) + 0.03 * psf.max() * rng.random(psf.shape) ** 30
    assert summary.describe_blur(rough).split()[0] == words.split()[0]


def test_an_angle_is_that_of_the_picture_as_it_is_shown():
    assert [summary.describe_blur(np.eye(9), flipped).split()[-1] for flipped in (False, True)] == [
        "135°",
        "45°",
    ]


@pytest.mark.parametrize(("change", "label"), [(0, "Not changed"), (1, "Doubtful")])
def test_without_candidates_the_pixels_tell_whether_anything_changed(tmp_path, rng, change, label):
    before = rng.random((3, 8, 8))
    after = before.astype("float32")
    before[0, 0, 0], after[-1, -1, -1] = np.nan, after[-1, -1, -1] + change
    (entry,) = entries_of(write_page(tmp_path / "a.html", before, after, status=jb.Status.UNRELIABLE))
    assert entry["label"] == label


def test_a_figure_takes_a_name_as_text_whatever_the_settings_of_matplotlib(tmp_path):
    import matplotlib

    from jaxbid.report import figure

    panels = [figure.Panel("A curve", np.arange(9.0)), figure.Panel("A map", np.eye(3))]
    with (
        matplotlib.rc_context({"text.usetex": True, "svg.fonttype": "none"}),
        (tmp_path / "a.svg").open("wb") as stream,
    ):
        figure.write(stream, tmp_path / "a.svg", panels, r"$\oops$_1.png")
    assert rb">$\oops$_1.png<" in (tmp_path / "a.svg").read_bytes()
