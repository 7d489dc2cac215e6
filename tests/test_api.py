"""The public names, their signatures and the command's flags are promises: add to them, and change none."""

import inspect
import re
from importlib import metadata, resources
from pathlib import Path

import pytest

import jaxbid as jb
from jaxbid.cli import main

ROOT = Path(__file__).parents[1]
SIGNATURES = [
    "ADMM(iterations=10, *, stiffness=None, data_stiffness=0.2, constraint_stiffness=0.003, relaxation=1.0, "
    "counts_margin=True)",
    "AbstractForm()",
    "AbstractForward()",
    "AbstractLearnedPrior(*, strength=1.0)",
    "AbstractNoise()",
    "AbstractPrior()",
    "AbstractSolver()",
    "Adaptive(stage, spread=None)",
    "AiryPSF(radius)",
    "Box(low=-inf, high=inf)",
    "CG(iterations=10, *, tolerance=1e-05, preconditioner='circulant')",
    "CameraNoise(precision, clip_level, highlight, glare, roughness, reach, penalty=<factory>, "
    "channel_axis=None)",
    "Candidate(psf, gamma, origin, predicted_gain, chosen, risk=0.0)",
    "Denoiser(function, strength=None, *, std=None)",
    "DiscPSF(radius)",
    "Draws(image, precisions, solver_error)",
    "Evidence(value, error, is_bound, _basis)",
    "FFT()",
    "Frames(psfs, *, shifts=None, noise=None, max_shift=None)",
    "Gamma(mean=None, confidence=0.0, *, shape=None, rate=None)",
    "GaussianNoise(precision=<factory>, *, penalty=<factory>, clip_level=None)",
    "GaussianPSF(sigma)",
    "HuberLog(epsilon=0.002, strength=None, **options)",
    "HuberLp(p=0.8, epsilon=0.002, strength=None, **options)",
    "HuberMixture(shares, stds, epsilon=0.002, strength=None, **options)",
    "Latent(prior, precision=None)",
    "LearnedPrior(observed, psf=None, *, noise_std=None, channel_axis=None, weights=None)",
    "LinePSF(length, angle=0.0)",
    "Linear(function, shape)",
    "Measurements(noise, grain, level, contrast, steepness, detail, psf_width, psf_norm, psf_is_estimated, "
    "clip_level, axes, noise_is_given, light, is_counts, colours=1, curvature=0.0, "
    "psf_varies=False, determined=0.0, shortfall=1.2, survey=None)",
    "Method(image=<factory>, psf=<factory>, *, latent=<factory>, sweep=('image', 'latent', 'psf', "
    "'bounds', 'precisions'), iterations=100, tolerance=0.0001, pyramid=None, anneal=None, "
    "tempering=None, record=True, derivative='unrolled', estimation='auto', start='data')",
    "Model(image, psf, noise=None, boundary='unknown', *, constraints=None, spacing=None, channel_axis=None)",
    "MoffatPSF(radius, beta=3.0)",
    "NearStart(strength=45.0, *, sparsity=0.0035)",
    "OpticsPSF(na, wavelength, index, spacing, *, aberrations=None, sample_index=None, depth=None, "
    "pinhole=None, excitation=None)",
    "PSF(size=None, prior=None, *, start=None, form=None, constraints='simplex')",
    "PoissonNoise(precision=<factory>, *, background=0.0, penalty=<factory>)",
    "Poses(density, places, step)",
    "Posterior(image, psf, precisions, status, iterations, history, form=None, hidden=<factory>, state=None, "
    "parameters=<factory>, weights=<factory>)",
    "Preset(stages, *, span=None, zero='minimum', judged=False)",
    "Prior(filters, penalty, strength=None, *, group='response', regions='all', exponent=None, "
    "per_observation=False, floor=None, smoothing=None, variance_share=None, margin_weight=None, "
    "border=None, name='Prior', fields=(), scale=None, dof=None)",
    "Projected(iterations=30, *, momentum=None)",
    "Pyramid(iterations=10, *, ratio=1.4142135623730951, smallest=3.5, anneal=None)",
    "Recipe(prior=None, psf=<factory>, *, forms=<factory>, polish=True, effort='usual')",
    "Repeat(times, *steps)",
    "Restoration(image, psf, noise_std, std, status, notes=(), prior_variances=None, predicted_gain=None, "
    "gamma='linear', psf_grid=None, frames=(), psf_std=None, candidates=(), resolution=None)",
    "RobustNoise(precision=None, *, threshold=4.0, clip_level=None)",
    "SAR(strength=None, **options)",
    "Sampled(count=16, *, solver=<factory>, seed=0)",
    "Stage(model, method=<factory>, *, keeps_psf=False, measured=())",
    "StudentT(scale, dof=1.0, **options)",
    "TV(strength=None, **options)",
    "Trail(strength=1.0, *, ridge=4.0, smoothness=0.2, sparsity=(1.8e-05, 1.8e-05), offsets=(0.0007, "
    "0.0003), widths=(0.75, 1.5), adaptation=0.4, stretch=0.0)",
    "Update(family='spectral', solver=None, view='exact')",
    "Varying(grid, centres=None)",
    "deconvolve(image, psf=None, *, psf_size=None, model='auto', boundary=None, noise_std=None, "
    "channel_axis=None, mask=None, uncertainty=False, spacing=None, clip_level=None, progress=None, "
    "gamma='linear', frame_axis=None, strength=1.0, "
    "region=None, candidate=1, resolution=None, background=None, iterations=None)",
    "enable_cache(folder=None, *, max_bytes=268435456)",
    "evidence(model, observed, method=None, *, mask=None)",
    "fit(model, observed, method=None, *, mask=None, start=None)",
    "fit_blind(observed, psf_size=31, *, gamma='linear', clip_level=None, mask=None)",
    "gibbs(model, observed, *, key, count=1000, chains=4, warmup=200, mask=None, solver=None)",
    "grid(model, observed, axes, method=None, *, mask=None, summary=None, max_bytes=1073741824)",
    "init(model, observed, method=None, *, mask=None, start=None)",
    "learn_prior(folder, target, *, updates=600, start=None, seed=0, force=False, progress=None)",
    "load(path, *, own=(), max_bytes=1073741824)",
    "refine_optics(stack, optics)",
    "restore_file(source, target, *, progress=None, **options)",
    "sample(model, observed, method=None, *, key, count=1, mask=None)",
    "save(path, value, *, force=False)",
    "step(fitting)",
]
MEMBERS = {
    "presets": ["get(name, **options)", "names()"],
    "Gamma": ["of(shape, rate)"],
    "Recipe": ["stage(self, measured, schedule='usual')"],
    "Measurements": ["of(image, psf=None)"],
    "GaussianPSF": ["render(self, shape)", "extent(self)"],
    "OpticsPSF": ["render(self, shape)", "support(self, frame)"],
    "AbstractNoise": ["variance(self, predicted, scale)"],
    "AbstractSolver": [
        "init(self, quadratic, start, project)",
        "solve(self, quadratic, start, project, memory)",
    ],
}
PRESETS = """
    auto best fast fluorescence richardson-lucy tv1 tv2 sar1 sar2 fast-tv1 fast-tv2 cg-tv1 cg-tv2 hsg
    nonstationary student-t-jmap student-t-bem student-t-vba gaussian-jmap gaussian-bem gaussian-vba
"""
FLAGS = {
    "": "-h --help --version",
    "demo": "-h --help -o --output --force",
    "deblur": """
        -h --help -o --output --save-psf --std --plot --float --json --force --resume
        --psf --psf-size --raw-psf --model --boundary --noise-std --clip-level --mask
        --axes --spacing --gamma --series --memory-limit --workers --scheduler --burst
        --strength --region --candidate --iterations --resolution --background
    """,
}


def spelled(owner, name):
    """A name with its parameters and their defaults, but not their types."""
    signature = inspect.signature(getattr(owner, name))
    bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    return f"{name}{inspect.Signature(bare)}"


def name_of(signature):
    return signature.partition("(")[0]


def test_the_public_names():
    assert sorted(jb.__all__) == dir(jb) == sorted([*map(name_of, SIGNATURES), "Status", "presets"])


@pytest.mark.parametrize("signature", SIGNATURES, ids=name_of)
def test_a_signature(signature):
    assert spelled(jb, name_of(signature)) == signature


@pytest.mark.parametrize("owner", MEMBERS)
def test_the_members(owner):
    assert [spelled(getattr(jb, owner), name_of(each)) for each in MEMBERS[owner]] == MEMBERS[owner]


def test_the_statuses():
    expected = {
        "CONVERGED": 0,
        "COMPLETED": 1,
        "DIVERGED": 2,
        "ALREADY_SHARP": 3,
        "UNRELIABLE": 4,
        "COLLAPSED": 5,
    }
    assert {status.name: status.value for status in jb.Status} == expected
    assert [status for status in jb.Status if not status.ok] == [jb.Status.DIVERGED, jb.Status.COLLAPSED]


def test_the_presets():
    assert sorted(jb.presets.names()) == sorted(PRESETS.split())


@pytest.mark.parametrize("command", FLAGS)
def test_the_flags(command, capsys, monkeypatch):
    monkeypatch.setenv("NO_COLOR", "1")
    assert main([*command.split(), "--help"]) == 0
    entries = re.findall(r"^  (-.*?)(?:  |$)", capsys.readouterr().out, re.MULTILINE)
    flags = [spelling.split()[0] for entry in entries for spelling in entry.split(", ")]
    assert sorted(flags) == sorted(FLAGS[command].split())


def test_the_command_and_the_citation_give_the_version(capsys):
    version = metadata.version("jaxbid")
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"jaxbid {version}\n"
    assert f"version: {version}" in (ROOT / "CITATION.cff").read_text(encoding="utf-8").splitlines()


def test_the_package_is_marked_as_typed():
    assert resources.files("jaxbid").joinpath("py.typed").is_file()
