"""The plugin in a real viewer. Most tests stand in for the engine, and look at what it is asked for."""

import subprocess
import sys
import threading

import dask.array
import numpy as np
import pytest
import tifffile
from scipy import signal

import jaxbid

# napari and its dependencies warn of their own affairs.
pytestmark = pytest.mark.filterwarnings("default", "error:::jaxbid")


@pytest.fixture(scope="module")
def viewer(qapp):
    with pytest.MonkeyPatch.context() as patch:
        # Without a file of settings, the user's are neither read nor changed.
        patch.setenv("NAPARI_CONFIG", "")
        import napari

        viewer = napari.Viewer()
    yield viewer
    viewer.close()


@pytest.fixture
def widget(viewer):
    """As napari finds it in the installed package."""
    yield viewer.window.add_plugin_dock_widget("jaxbid", "Deconvolve")[1]
    viewer.window.remove_dock_widget("all")
    viewer.layers.clear()


@pytest.fixture
def finish(widget, qtbot):
    def finish():
        qtbot.waitUntil(widget.start.isVisible, timeout=300_000)
        return widget.status.text()

    return finish


@pytest.fixture
def run(widget, finish):
    """Fills in fields, and gives the status that is shown in the end."""

    def run(**fields):
        for name, text in fields.items():
            field = widget.form.optics.get(name) or getattr(widget.form, name)
            (field.setCurrentText if hasattr(field, "setCurrentText") else field.setText)(str(text))
        widget.start.click()
        return finish()

    return run


def test_a_psf_from_a_file_sharpens_what_is_on_the_screen(viewer, run, rng, tmp_path):
    scene, psf = np.kron(rng.uniform(1e4, 5e4, (9, 9)), np.ones((6, 6))), np.zeros((7, 7))
    psf[3, 3:], psf[:3, 6] = 2, 1
    blurred = signal.convolve2d(scene, psf / psf.sum(), "valid") + rng.normal(0, 100, (48, 48))
    np.savetxt(tmp_path / "psf.csv", psf, delimiter=",")
    viewer.add_image(blurred.astype("uint16"), name="a", contrast_limits=(0, 6e4))

    assert run(psf="From a file", file=tmp_path / "psf.csv").startswith("Restored.")
    restored, truth = viewer.layers["a restored"], scene[3:-3, 3:-3]
    assert restored.contrast_limits == [0, 6e4]
    assert np.std(restored.data - truth) < np.std(blurred - truth) / 2
    shown = viewer.screenshot(flash=False).astype(float)
    restored.visible = False
    before = viewer.screenshot(flash=False).astype(float)
    assert np.square(np.diff(shown, axis=1)).sum() > 1.3 * np.square(np.diff(before, axis=1)).sum()


def test_a_series_of_stacks_keeps_its_place_and_its_look(viewer, widget, run, engine, rng):
    pixels, engine.effect = rng.random((2, 6, 20, 24), "float32"), lambda image: 2 * image
    place = {"scale": (5, 0.3, 100, -100), "translate": (0, 1, 2, 3), "units": ("s", "um", "nm", "nm")}
    layer = viewer.add_image(pixels, name="a", colormap="green", blending="additive", rotate=30, **place)
    layer.affine, layer.metadata = np.diag([1, 1, 2, 2, 1]), {"well": "B2"}
    assert widget.form.axes.text() == "TZYX" and widget.form.voxel.placeholderText() == "0.3, 0.1, 0.1 µm"
    widget.form.error_bars.click()
    widget.form.strength.setValue(2)
    run(psf_size=5, model="fast")

    assert [(each.image.shape, each.psf_size, each.model) for each in engine.calls] == [
        ((6, 20, 24), 5, "fast")
    ] * 2
    assert engine.calls[0].spacing == (3, 1, 1) and engine.calls[0].strength == 2
    restored, std, psf = (viewer.layers[f"a {name}"] for name in ("restored", "std", "PSF"))
    np.testing.assert_array_equal(restored.data, 2 * pixels)
    for new in (restored, std):
        np.testing.assert_allclose(new.data_to_world((1, 2, 3, 4)), layer.data_to_world((1, 2, 3, 4)))
        assert new.units == layer.units and new.metadata["well"] == "B2"
    assert (restored.colormap.name, restored.blending) == ("green", "additive")
    assert restored.contrast_limits == pytest.approx([layer.contrast_limits[0], 2], abs=0.01)
    assert psf.data.shape == (2, 5, 5, 5) and np.all(std.data == 2)
    np.testing.assert_allclose(layer.world_to_data(psf.data_to_world((1, 2, 0, 0))), (1, 2, 0, 32), atol=1e-9)
    assert widget.form.layer.currentText() == "a"


@pytest.mark.parametrize("samples", [3, 4])
def test_a_photograph_is_restored_in_colour_and_keeps_its_type_and_alpha(viewer, run, engine, rng, samples):
    pixels, engine.effect = rng.integers(1, 256, (40, 44, samples), "uint8"), lambda image: 2 * image
    viewer.add_image(pixels, name="a")
    run()
    (call,), restored = engine.calls, viewer.layers["a restored"]
    assert call.image.shape == (40, 44, 3) and "srgb" in call.gamma
    assert restored.rgb and restored.data.dtype == np.uint8
    np.testing.assert_array_equal(restored.data[..., :3], np.minimum(2.0 * pixels[..., :3], 255))
    np.testing.assert_array_equal(restored.data[..., 3:], pixels[..., 3:])


def test_the_axes_are_guessed_from_labels_and_lengths(viewer, widget):
    for shape, keywords, expected in [
        ((9, 8, 8), {}, "ZYX"),
        ((2, 8, 8), {}, "CYX"),
        ((9, 40, 40, 3), {}, "TYX"),
        ((7, 2, 9, 8, 8), {}, "TCZYX"),
        ((9, 8, 8), {"axis_labels": ("time", "row", "col")}, "TYX"),
        ((8, 8, 9), {"axis_labels": ("x", "y", "z")}, "XYZ"),
    ]:
        viewer.layers.clear()
        viewer.add_image(np.zeros(shape), **keywords)
        assert widget.form.axes.text() == expected


def test_the_optics_give_each_channel_its_psf_on_the_layers_voxels(viewer, run, engine, rng):
    layer = viewer.add_image(rng.random((2, 32, 32)), name="a", rgb=False)
    assert "needs “Aperture (NA)” and" in run(psf="From the optics")
    refusal = run(na=1.2, wavelength="450/650", index=1.33)
    assert refusal.startswith("The layer does not give the voxel size") and "set “Voxel size”" in refusal
    layer.scale = (1, 0.08, 0.08)
    run()
    for call, wavelength in zip(engine.calls, (450, 650), strict=True):
        form = jaxbid.OpticsPSF(na=1.2, wavelength=wavelength, index=1.33, spacing=(0.08, 0.08))
        np.testing.assert_allclose(call.psf, form.render(call.psf.shape), atol=1e-5)


def test_a_psf_file_is_resampled_to_the_layers_pixels(viewer, widget, run, engine, rng, tmp_path):
    profile = np.exp(-0.5 * (np.arange(-20, 21) / 4) ** 2, dtype="float32")
    calibration = {"imagej": True, "resolution": (20, 20), "metadata": {"unit": "um"}}
    tifffile.imwrite(tmp_path / "psf.tif", np.outer(profile, profile), **calibration)
    viewer.add_image(rng.random((3, 48, 48)), name="a", scale=(1, 100, 100), units=("s", "nm", "nm"))
    run(psf="From a file", file=tmp_path / "psf.tif")
    row = engine.calls[0].psf.sum(0)
    assert np.sqrt(row @ (np.arange(len(row)) - len(row) // 2) ** 2) == pytest.approx(2, rel=0.05)
    assert "resampled" in widget.notes.text() and "“Use it as it is”" in widget.notes.text()
    assert len(viewer.layers["a PSF"].data) == 3


@pytest.mark.parametrize("is_large", [False, True])
def test_a_lazy_pyramid_gives_a_pyramid_that_is_ready_to_show(
    viewer, run, engine, rng, monkeypatch, is_large
):
    if is_large:
        monkeypatch.setattr("jaxbid.napari.job.MOST_HELD", 1000)
    pixels, engine.effect = rng.random((2, 64, 81), "float32"), lambda image: image + 1
    levels = [dask.array.from_array(pixels[:, ::step, ::step], 16) for step in (1, 2, 4)]
    viewer.add_image(levels, name="a", axis_labels=("t", "y", "x"))
    run()
    restored = viewer.layers["a restored"]
    assert restored.multiscale and restored.data.shapes == tuple(level.shape for level in levels)
    np.testing.assert_array_equal(restored.data[0], pixels + 1)
    means = pixels[..., :80].reshape(2, 32, 2, 40, 2).mean((2, 4))
    np.testing.assert_allclose(restored.data[1][..., :40], means + 1, rtol=1e-5)
    assert isinstance(restored.data[0], np.memmap) == is_large
    assert isinstance(engine.calls[0].image, dask.array.Array) == is_large


def test_a_doubtful_result_says_so(viewer, widget, run, engine, rng):
    engine.status, engine.notes = "unreliable", ("The PSF is <b>odd</b>.",)
    viewer.add_image(rng.random((20, 20)), name="a")
    assert run().startswith("Doubtful.") and widget.status.styleSheet()
    assert widget.notes.text() == engine.notes[0] and widget.notes.textFormat().name == "PlainText"
    assert viewer.layers["a restored (doubtful)"].metadata["jaxbid"]["notes"] == list(engine.notes)


def test_failures_are_put_in_words_and_add_nothing(viewer, widget, run, engine, rng, tmp_path):
    assert run() == "Open an image first."
    viewer.add_image(rng.random((20, 20)))
    viewer.add_labels(np.zeros((20, 20), int))
    assert widget.form.layer.count() == 1
    assert "each of the layer's 2 axes" in run(axes="ZYX")
    assert "“Largest size”: 'big' is not a whole number" in run(axes="yx", psf_size="big")
    assert "Choose the file" in run(psf="From a file", psf_size="")
    assert "absent.tif" in run(file=tmp_path / "absent.tif")
    engine.status = "diverged"
    assert run(psf="Estimate it (blind)") == "The restoration diverged, so no layer was added."
    engine.effect = lambda image: 1 / 0
    assert run() == "The restoration failed (division by zero)."
    assert len(viewer.layers) == 2


@pytest.fixture
def held(viewer, widget, engine, rng, qtbot):
    """A run of three time points, held in its first until the event is set."""
    release = threading.Event()
    engine.pause = lambda: release.wait(60)
    viewer.add_image(rng.random((3, 20, 20)), name="a", axis_labels=("t", "y", "x"))
    widget.start.click()
    qtbot.waitUntil(lambda: widget.status.text() == "1 of 3: halfway…", timeout=60_000)
    yield release
    release.set()


def test_the_viewer_works_during_a_run_that_can_be_cancelled(viewer, widget, held, finish, run, engine):
    assert 0 < widget.bar.value() < 33 and widget.cancel.isVisible() and not widget.start.isVisible()
    widget.cancel.click()
    held.set()
    assert finish().startswith("Cancelled") and len(viewer.layers) == 1 and len(engine.calls) < 3
    assert run().startswith("Restored")


def test_the_layer_may_be_deleted_during_a_run(viewer, held, finish):
    viewer.layers.clear()
    held.set()
    finish()
    assert [layer.name for layer in viewer.layers] == ["a PSF", "a restored"]


def test_closing_the_widget_stops_the_run(viewer, widget, held, engine, qtbot):
    viewer.window.remove_dock_widget(widget)
    held.set()
    qtbot.waitUntil(lambda: not any(each.name.startswith("jaxbid") for each in threading.enumerate()))
    assert len(engine.calls) < 3
    viewer.add_image(np.zeros((8, 8)))
    assert len(viewer.layers) == 2


def test_the_widget_opens_without_waiting_for_jax():
    program = "import sys, jaxbid.napari.widget, jaxbid.napari.conversion; assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_sample_opens_in_colour(viewer, widget):
    (layer,) = viewer.open_sample("jaxbid", "portrait")
    assert layer.rgb and widget.form.layer.currentText() == "Shaken portrait"
