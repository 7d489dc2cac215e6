"""`restore_file`, as a script calls it."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile

import jaxbid as jb


def test_it_writes_and_reports_what_the_command_does(run, engine, photo):
    engine.effect, engine.notes = (lambda image: image / 2), ("A note.",)
    line = json.loads(run("deblur in.png -o a.png --psf-size 3,5 --save-psf a.csv --std a.tif --json").out)
    report = jb.restore_file(Path("in.png"), "b.png", psf_size=(3, 5), save_psf="b.csv", std=Path("b.tif"))
    assert report.as_dict() == line | {"output": "b.png", "seconds": report.seconds}
    for suffix in ("png", "csv", "tif"):
        assert Path(f"a.{suffix}").read_bytes() == Path(f"b.{suffix}").read_bytes()


def test_it_prints_nothing_and_leaves_the_cache_alone(run, engine, photo, cache_requests, capfd):
    engine.notes, steps = ("A note.",), []
    report = jb.restore_file("in.png", "sharp/", progress=lambda *step: steps.append(step))
    assert (report.output, report.notes) == (str(Path("sharp/in.png")), ["A note."])
    assert (steps[0], steps[-1]) == ((pytest.approx(0.5, abs=0.01), "halfway"), (1, "restoring"))
    assert (cache_requests, *capfd.readouterr()) == ([], "", "")


def test_arrays_stand_for_files(run, engine, rng):
    np.save("in.npy", rng.random((8, 9)))
    psf, mask, noise = np.triu(np.ones((3, 3))), rng.random((8, 9)) > 0.2, rng.uniform(1, 2, (8, 9))
    jb.restore_file("in.npy", "out.npy", psf=psf, mask=mask, noise_std=noise)
    (call,) = engine.calls
    np.testing.assert_allclose(call.psf / call.psf.sum(), psf / 6)
    np.testing.assert_array_equal(call.mask, mask)
    np.testing.assert_array_equal(call.noise_std, noise)


def test_each_channel_takes_its_own_kind_of_psf(run, engine, rng):
    tifffile.imwrite("in.tif", rng.random((3, 20, 20), "float32"), imagej=True, metadata={"axes": "CYX"})
    model = jb.Model(jb.TV(), jb.PSF(3))
    jb.restore_file("in.tif", "out.tif", psf=[np.ones((3, 5)), jb.DiscPSF(2.0), "disc:2"], model=model)
    array, form, named = (call.psf for call in engine.calls)
    assert array.shape == (3, 5) and engine.calls[0].model is model
    np.testing.assert_allclose(form, jb.DiscPSF(2.0).render(form.shape), atol=1e-6)
    np.testing.assert_array_equal(named, form)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"psf_sise": 3}, "did you mean 'psf_size'"),
        ({"psf_size": 2.5}, "`psf_size`: 2.5 is not a whole number"),
        ({"psf_size": 13}, "psf_size=13 is larger than the image"),
        ({"psf": np.ones((3, 3)), "psf_size": 3}, "not allowed together"),
        ({"psf": np.zeros((3, 3))}, "all zero"),
        ({"psf": [[1, 2], [3]]}, "`psf`.* nor an array"),
        ({"mask": np.ones((2, 2))}, "`mask` image .* does not match"),
        ({"model": 3}, "`model`: 3 is not"),
        ({"force": "no"}, "neither True nor False"),
        ({"float": True}, "floating-point"),
        ({"target": "in.png", "force": True}, "never overwritten"),
        ({"target": "old.png"}, "pass force=True"),
        ({"source": "."}, "is a folder"),
        ({"source": ""}, "`source`.* not the name of a file"),
    ],
)
def test_a_refusal_is_a_value_error_that_names_the_keyword(run, engine, photo, options, cause):
    Path("old.png").write_text("kept")
    with pytest.raises(ValueError, match=cause):
        jb.restore_file(**{"source": "in.png", "target": "out.png"} | options)
    assert not engine.calls and sorted(path.name for path in Path().iterdir()) == ["in.png", "old.png"]


def test_divergence_is_a_runtime_error(run, engine, photo):
    engine.status = "diverged"
    with pytest.raises(RuntimeError, match="diverged"):
        jb.restore_file("in.png", "out.png")
    assert not Path("out.png").exists()
