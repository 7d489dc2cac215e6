"""What a researcher reads: the words for a mistake, and the summaries."""

import inspect
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbid as jb
from experiments.research.transforms import haar
from jaxbid.inference.posterior import Estimate

H, IMAGE = np.ones((3, 3)) / 9, np.ones((8, 8), np.float32)
MODEL = jb.Model(jb.TV(), H)
# The arguments that each needs.
DECLARATIONS = {
    "Model": (jb.TV(), H),
    "Prior": ("gradient", abs),
    "StudentT": (1.0,),
    "Denoiser": (abs,),
    "HuberMixture": ([1.0], [1.0]),
    "Latent": (jb.TV(),),
    "CameraNoise": (1.0,) * 6,
    "OpticsPSF": (1.2, 520, 1.33, (0.1, 0.1)),
    "Frames": ([H],),
    "Poses": (np.ones((1, 3, 3)), [[0, 0]], 0.1),
    "Stage": (MODEL,),
    "Preset": ([jb.Stage(MODEL)],),
    "grid": (MODEL, IMAGE, {"psf": [H]}),
    **dict.fromkeys(["fit", "init", "evidence"], (MODEL, IMAGE)),
    **dict.fromkeys(["GaussianPSF", "DiscPSF", "MoffatPSF", "AiryPSF", "LinePSF", "Repeat"], (2,)),
    **dict.fromkeys(["TV", "SAR", "HuberLog", "HuberLp", "Trail", "PSF", "Gamma", "GaussianNoise"], ()),
    **dict.fromkeys(["RobustNoise", "PoissonNoise", "Method", "Update", "Pyramid", "Sampled", "CG"], ()),
    **dict.fromkeys(["ADMM", "Projected", "Box", "NearStart"], ()),
}


@pytest.mark.parametrize("name", DECLARATIONS)
def test_every_argument_is_named_when_it_is_given_nonsense(name):
    declare = getattr(jb, name)
    signature = inspect.signature(declare)
    needed = signature.bind(*DECLARATIONS[name]).arguments
    for argument in signature.parameters.keys() - {"options", "steps"}:
        with pytest.raises((TypeError, ValueError), match=argument.replace("observed", "observation")):
            declare(**needed | {argument: object()})


def traced(prior, noise=None):
    return jax.eval_shape(lambda image: jb.fit(jb.Model(prior, H, noise), image), IMAGE)


MISTAKES = {
    "TV's argument 'strength' takes a Gamma, or a number .* given 'high'": lambda: jb.TV("high"),
    "TV's argument 'smoothing' takes a number .* given a Gamma": lambda: jb.TV(smoothing=jb.Gamma()),
    "'flor'. Its arguments are filters, penalty": lambda: jb.TV(flor=1),
    "'image' takes a prior.* given the function TV": lambda: jb.Model(jb.TV, H),
    "'noise' takes a noise model.* the class GaussianNoise itself": lambda: jb.Model(
        jb.TV(), H, jb.GaussianNoise
    ),
    "'psf' takes an array of numbers.* given None": lambda: jb.Model(jb.TV(), None),
    "'solver' takes a solver, such as CG": lambda: jb.Update("point", "cg"),
    "'iterations' takes a whole number, but was given 2.5": lambda: jb.CG(2.5),
    "'sweep' takes a list": lambda: jb.Method(sweep="image"),
    "'start' takes a Posterior": lambda: jb.fit(MODEL, IMAGE, start=IMAGE),
    "a list of factors": lambda: jb.Method(anneal={"noise.precision": 2}),
    "written with jax.numpy": lambda: jb.Prior("gradient", math.sqrt),
    "2 shares, but 3 stds": lambda: jb.HuberMixture([1, 1], [1, 2, 3]),
    "strength of TV must be one number.* use grid": lambda: traced(jb.TV([1, 2, 3])),
    "noise's precision must be one number": lambda: traced(jb.TV(), jb.GaussianNoise(IMAGE[:5])),
    "a list of kernels, even if there is only one": lambda: traced(jb.Prior(H, abs)),
    "or one linear function": lambda: jb.Prior(["gradient", haar], abs),
    "must be linear": lambda: traced(jb.Prior(jnp.abs, abs)),
    "arrays of real numbers": lambda: traced(jb.Prior(jnp.fft.fft2, abs)),
    "written in JAX": lambda: traced(jb.Prior(np.fft.fft2, abs)),
    r"shape \(10, 10\), which includes the margin": lambda: traced(
        jb.Prior(lambda x: np.ones((7, 7)) @ x, abs)
    ),
    "unlike shapes, so its group": lambda: traced(jb.Prior(haar, abs, group="pixel")),
    "either a mean and a confidence, or a shape and a rate": lambda: jb.Gamma(1.0, shape=2.0, rate=1.0),
    "either a strength, or both a scale and a dof": lambda: jb.StudentT(0.1, strength=2.0),
    "start takes no Gamma": lambda: jb.PSF(5, start=jb.GaussianPSF(jb.Gamma())),
    "must return an array of the shape": lambda: traced(jb.Denoiser(lambda image, std: image[1:])),
    "a function of them all": lambda: jb.TV(fields=("image", "v")),
    "No prior ties the field 'v'": lambda: jb.Model((jb.TV(), jb.TV(fields="v")), H),
    "PSF, so it takes no fields": lambda: jb.PSF(3, jb.TV(fields="v")),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_told_what_to_change(words):
    with pytest.raises((TypeError, ValueError), match=words):
        MISTAKES[words]()


def test_what_stands_for_a_number_is_accepted():
    method = jb.Method(iterations=1e3, sweep=["image"], anneal=None, record=np.True_)
    assert method.iterations == 1000 and isinstance(method.iterations, int)
    assert jax.eval_shape(lambda width: jb.GaussianPSF([width, 2]).render((3, 3)), 1.0).shape == (3, 3)


@pytest.mark.parametrize("number", [np.float64, np.array, jax.numpy.array])
def test_a_setting_from_an_array_compiles_as_a_plain_one_does(number):
    def declared(number):
        psf = jb.PSF((number(5), number(7)))
        method = jb.Method(iterations=number(3), image=jb.Update(solver=jb.CG(number(5))))
        return jb.Model(jb.TV(), psf, spacing=(number(2), number(1))), method, jb.Pyramid(ratio=number(1.5))

    given, plain = (jax.tree.structure(declared(each)) for each in (number, lambda same: same))
    assert given == plain and hash(given) == hash(plain) and str(given) == str(plain)


def test_a_model_and_a_method_print_in_a_few_lines_whatever_their_leaves():
    model = jb.Model((jb.TV(20), jb.Prior(haar, abs, name="<b>")), jb.Frames([np.ones((31, 31))] * 40))
    assert repr(model).splitlines() == [
        "Model",
        "  image.0   TV(filters=['gradient'], penalty=Absolute(), strength=20, group='pixel')",
        "  image.1   <b>(filters=haar, penalty=abs, strength=Gamma())",
        f"  psf       Frames(psfs=[{'31×31 array, ' * 6}and 34 more], room=0)",
        "  noise     GaussianNoise()",
        "  boundary  'unknown'",
    ]
    assert "&lt;b&gt;" in model._repr_html_() and "<b>" not in model._repr_html_()
    method = jb.Method(jb.Update("point", jb.CG(5)), tempering=np.ones(95))
    assert "CG(iterations=5)" in repr(method) and "95 array" in repr(method) and len(repr(method)) < 250
    for tree in (model, method):
        assert all(repr(jax.tree.map(lambda _, put=put: put, tree)) for put in (None, 0, "axis", object()))
        jax.eval_shape(lambda tree: print(tree), tree)


def test_a_posterior_prints_its_status_and_a_batch_counts_them():
    estimate = Estimate(jnp.asarray(np.linspace(0, 1, 12).reshape(3, 4)), jnp.asarray(np.full((3, 4), 0.25)))
    posterior = jb.Posterior(
        estimate, estimate, {"noise": jnp.asarray(400.0)}, jnp.asarray(0), jnp.asarray(7), None
    )
    assert repr(posterior).splitlines()[1:4] == [
        "  status      converged",
        "  iterations  7",
        "  image       3×4, 0 to 1, std 0.25",
    ]
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf, leaf + 2]), posterior)
    assert "2 converged, 1 diverged" in repr(batch) and "noise 400 to 402" in batch._repr_html_()
    assert repr(jax.tree.map(lambda _: None, posterior)) and repr(jax.eval_shape(lambda: posterior))
    jax.eval_shape(lambda posterior: print(posterior), posterior)
