"""Models, methods and posteriors in files."""

import json
import sys
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbid as jb
from jaxbid.files.saving import CLASSES
from jaxbid.presets.experts import shipped, write_weights
from tests.inference.scenes import KERNEL, blocks
from tests.operators.reference import quick

# Written by the first version of the format. It is never made again: every later version must read it.
FIRST = Path(__file__).with_name("model-version-1.npz")
MODEL = jb.Model(jb.TV(3.0), KERNEL)


def declarations():
    """What that file holds, beside a model of one's own and its posterior."""
    priors = (
        jb.TV(jb.Gamma(3.0, 0.5), group=2),
        jb.SAR(regions=np.eye(4)),
        jb.StudentT(0.1),
        jb.HuberLog(),
        jb.HuberLp(),
        jb.HuberMixture([0.7, 0.3], [0.02, 0.3], filters=[KERNEL]),
        jb.Latent(jb.TV()),
    )
    forms = jb.GaussianPSF([1, 2]), jb.DiscPSF(2), jb.MoffatPSF(2), jb.AiryPSF(2), jb.LinePSF(3, 30)
    psfs = [
        KERNEL,
        jb.PSF(5, jb.Trail()),
        jb.Varying([[KERNEL]], [[1], [2]]),
        *(jb.PSF(5, form=f) for f in forms),
    ]
    updates = jb.Update(jb.Sampled(3), jb.ADMM(), "filled"), jb.Update("dense", jb.Projected(), "gradients")
    return {
        "model": jb.Model(
            priors, jb.Frames(psfs), jb.RobustNoise(), constraints="nonnegative", spacing=(1, 2)
        ),
        "parts": [jb.OpticsPSF(1.2, 520, 1.33, (0.1, 0.1)), jb.Poses(np.ones((1, 3, 3)), [[0, 0]], 0.1)],
        "noises": (jb.PoissonNoise(2.0), jb.CameraNoise(1, 2, 3, 4, 5, 6)),
        "method": jb.Method(
            *updates,
            latent=jb.Update("diagonal", jb.FFT()),
            sweep=[jb.Repeat(2, "image"), "psf"],
            pyramid=jb.Pyramid(),
            anneal={"noise.precision": [1, 2]},
        ),
    }


def same(first, second):
    return eqx.tree_equal(first, second, typematch=True)


def test_what_is_saved_comes_back(tmp_path):
    learned = jb.LearnedPrior(blocks((16, 16)), noise_std=0.1)
    new = jb.StudentT(jb.Gamma(), jb.Gamma.of(2.0, 0.5)), jb.PSF(5, jb.NearStart(), constraints=jb.Box(0, 1))
    value = declarations() | {"new": new, "learned": learned, "presets": [jb.presets.get("hsg"), jb.Recipe()]}
    assert same(jb.load(jb.save(tmp_path / "all.npz", value)), value)


def test_a_file_of_the_first_version_is_read_and_its_fit_goes_on():
    stored = jb.load(FIRST, own={"fitted.0.image.penalty": lambda s: s**2 / 2})
    model, observed, posterior = stored.pop("fitted")
    # A Student-t's scale comes back through a square root.
    assert eqx.tree_equal(stored, declarations(), typematch=True, rtol=1e-14)
    again = quick(jb.fit)(model, observed, jb.Method(record=False), start=posterior)
    assert again.iterations == 2 < posterior.iterations
    assert_allclose(again.image.mean, posterior.image.mean, atol=1e-4)


def test_the_parts_that_have_changed_since_the_first_version_are_migrated():
    stored = jb.load(FIRST.with_name("parts-version-1.npz"), own={"two": lambda a, b: a - b, "abs": abs})
    assert stored["stage"].model.image[0].filters(jnp.ones(3)).tolist() == [1, 1, 1]
    assert_allclose([stored["student"].image.scale, stored["student"].image.dof], [0.1, 3])
    assert np.isfinite(stored["evidence"].value) and "leaves the mean level free" in repr(stored["evidence"])
    assert stored["evidence"] - stored["evidence"] == 0


class Softened(eqx.Module):
    scale: float

    def __call__(self, s):
        return jnp.log1p(s / self.scale)


def mirrored(x):
    return x - x[::-1]


def test_code_of_your_own_is_asked_for_by_name_and_gets_the_saved_numbers(tmp_path):
    def linear(factors):
        return jb.Linear(lambda image: factors * image, (3, 3))

    priors = jb.Prior(mirrored, Softened(0.3)), jb.Prior("identity", lambda s: s)
    path = jb.save(tmp_path / "own.npz", jb.Model(priors, linear(KERNEL)))
    with pytest.raises(ValueError, match=r"own=\{'Softened': ..., 'image.1.penalty': ..., 'psf': ...\}"):
        jb.load(path, own=[mirrored])
    own = {"mirrored": mirrored, "Softened": Softened, "image.1.penalty": abs, "psf": linear(0 * KERNEL + 1)}
    loaded = jb.load(path, own=own)
    assert same(loaded.image[0], priors[0]) and loaded.image[1].penalty.skeleton is abs
    assert_allclose(loaded.psf(np.ones((3, 3))), KERNEL)
    with pytest.raises(ValueError, match="'psf' holds other arrays"):
        jb.load(path, own=own | {"psf": abs})


def rewritten(path, change):
    with np.load(jb.save(path, MODEL)) as archive:
        arrays = dict(archive)
    text = change(arrays["description"].tobytes().decode())
    np.savez(path, **arrays | {"description": np.frombuffer(text.encode(), np.uint8)})


def flipped(path):
    content = bytearray(jb.save(path, MODEL).read_bytes())
    content[content.index(KERNEL.tobytes()) + 7] ^= 1
    path.write_bytes(content)


def prior(path):
    with path.open("wb") as stream:
        write_weights(stream, shipped())


def bzipped(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_BZIP2) as archive:
        archive.writestr("jaxbid_model.npy", b"")


def replacing(old, new):
    return lambda path: rewritten(path, lambda text: text.replace(old, new))


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda path: None, "cannot be read: No such file"),
        (lambda path: path.mkdir(), "not a regular file"),
        (lambda path: path.write_bytes(FIRST.read_bytes()[:-30]), "damaged"),
        (flipped, "damaged"),
        (bzipped, "damaged"),
        (prior, "not written by save, but by learn_prior"),
        (lambda path: np.savez(path, jaxbid_model=3), "version 3, and this jaxbid reads 2; upgrade"),
        (lambda path: np.savez(path, jaxbid_model=1), "description is missing"),
        (lambda path: np.savez(path, jaxbid_model=1, description=np.array([print])), "does not hold numbers"),
        (lambda path: np.savez_compressed(path, a=np.zeros(2**20)), "more than 1 MiB; a higher max_bytes"),
        (lambda path: rewritten(path, lambda text: "[" * 10**5), "damaged"),
        (lambda path: rewritten(path, lambda text: json.dumps({"value": {"x": 1}, "own": []})), "damaged"),
        (replacing('"Absolute"', '"antigravity.fly"'), "class 'antigravity.fly', which this version"),
        (replacing('"Absolute"', '"FFT"'), "penalty of its Prior is of the wrong kind"),
        (replacing('"boundary"', '"__class__"'), "has the field '__class__'"),
        (replacing('"unknown"', '"mirror"'), "Unknown boundary 'mirror'"),
        (replacing('"array": "1"', '"array": "0"'), "damaged"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, make, complaint):
    make(path := tmp_path / "bad.npz")
    with pytest.raises(ValueError, match=f"bad.npz .*{complaint}"):
        jb.load(path, max_bytes=2**20)
    assert "antigravity" not in sys.modules


def test_a_save_that_fails_leaves_what_was_there(tmp_path, monkeypatch):
    def full(stream, **arrays):
        stream.write(b"PK")
        raise OSError("No space left")

    path = jb.save(tmp_path / "model.npz", MODEL)
    with pytest.raises(ValueError, match="already exists"):
        jb.save(path, jb.TV())
    with pytest.raises(TypeError, match="notes.0 is of the type set"):
        jb.save(path, {"notes": [set()]}, force=True)
    with pytest.raises(ValueError, match="strength is traced"):
        jax.eval_shape(lambda strength: jb.save(path, jb.TV(strength), force=True), 1.0)
    monkeypatch.setattr(np, "savez", full)
    with pytest.raises(ValueError, match="No space left"):
        jb.save(path, jb.TV(), force=True)
    assert list(tmp_path.iterdir()) == [path] and same(jb.load(path), MODEL)


def test_every_public_module_has_a_name_in_the_format():
    public = (getattr(jb, name) for name in jb.__all__ if not name.startswith("Abstract"))
    modules = {each for each in public if isinstance(each, type) and issubclass(each, eqx.Module)}
    assert modules - set(CLASSES.values()) == {jb.Linear}


def test_a_file_does_not_depend_on_where_a_class_lives(tmp_path, monkeypatch):
    before = jb.save(tmp_path / "before.npz", MODEL)
    monkeypatch.setattr(jb.Prior, "__module__", "elsewhere")
    with np.load(before) as old, np.load(jb.save(tmp_path / "after.npz", MODEL)) as new:
        assert old["description"].tobytes() == new["description"].tobytes()
    assert same(jb.load(before), MODEL)


def test_a_numpy_scalar_comes_back_as_one(tmp_path):
    scalar, array = jb.load(jb.save(tmp_path / "numbers.npz", (np.sqrt(2), np.array(2.0))))
    assert hash(scalar) == hash(np.sqrt(2)) and isinstance(array, np.ndarray)
