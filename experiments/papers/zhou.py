"""Zhou et al.: Tables 1 to 3. Every PSF is scored through the referee's one fixed restoration."""

import dataclasses
import functools
import types

import equinox as eqx
import numpy as np
from scipy import ndimage, signal

import jaxbid as jb
from experiments import datasets
from experiments.papers.report import row, save_pictures
from experiments.running import run_parts, timed
from jaxbid.inference.solvers.splitting import KernelADMM

# The options of each variant, and the paper's mean error ratio where it has one.
VARIANTS = (
    ({}, 1.22),
    ({"solver": "admm"}, 1.58),
    ({"printed": True}, 1.22),
    ({"printed": True, "solver": "admm"}, 1.58),
    ({"epsilon": 0.001}, 1.20),
    ({"epsilon": 0.004}, 1.20),
    ({"epsilon": 0.01}, 1.50),
    ({"prior": "lp"}, "-"),
    ({"prior": "mixture"}, "-"),
    ({"inference": "map"}, "-"),
)


@functools.cache
def cases(name):
    return list(datasets.referee().SETS[name][0]())


def error(name, case, psf):
    referee = datasets.referee()
    # SciPy would choose direct correlation here, which gives the same numbers a hundred times slower.
    by_fft = functools.partial(signal.correlate, method="fft")
    referee.signal = types.SimpleNamespace(correlate=by_fft, fftconvolve=signal.fftconvolve)
    return referee.aligned_mse(referee.restore(case.blurred, psf, referee.SETS[name][1]), case.sharp)


@functools.cache
def least_error(name, index):
    return error(name, cases(name)[index], cases(name)[index].psf)


def find_psf(blurred, size=31, **options):
    """The preset's PSF, without the time that its restoration would take."""
    preset = jb.presets.get("hsg", **options)
    return jb.deconvolve(
        blurred, psf_size=size, model=dataclasses.replace(preset, stages=preset.stages[:1])
    ).psf


@functools.cache
def estimate(name, index, **options):
    psf = find_psf(cases(name)[index].blurred, **options)
    return psf, error(name, cases(name)[index], psf)


def score(name, paper, every=1, **options):
    indices = range(0, len(cases(name)), every)
    psfs, errors = zip(*(estimate(name, index, **options) for index in indices), strict=True)
    ratios = np.divide(errors, [least_error(name, index) for index in indices])
    # Each size of image is compiled anew, so the time is that of a second run on the last one.
    _, seconds = timed(find_psf, cases(name)[indices[-1]].blurred, **options)
    figures = ratios.mean(), ratios.max(), -10 * np.log10(errors).mean(), seconds
    row(options or "hsg", len(ratios), paper, *(f"{each:.2f}" for each in figures))
    return {cases(name)[index].name: psf for index, psf in zip(indices, psfs, strict=True)}


def header():
    row("variant", "cases", "paper's ratio", "mean ratio", "worst ratio", "PSNR", "CPU seconds")


def table1():
    """Table 1: the classic set."""
    header()
    save_pictures("zhou-kernels", score("classic", 1.22), columns=8)
    case = cases("classic")[3]
    restored = jb.deconvolve(case.blurred, estimate("classic", 3)[0], model="hsg").image
    save_pictures("zhou", {"sharp": case.sharp, "observed": case.blurred, "hsg": restored}, 3, (0, 1))


def variants():
    """Table 1: the variants, on every seventh case."""
    header()
    for options, paper in VARIANTS:
        score("classic", paper, every=7, **options)


def causes():
    """Why the algorithm as printed falls short: one change at a time, on every seventh case."""
    (stage, _), (usual, _) = (jb.presets.get("hsg", printed=each).stages for each in (True, False))
    model, method = stage.model, stage.method

    def with_psf_step(**changes):
        return dataclasses.replace(method, psf=dataclasses.replace(method.psf, **changes))

    def longer(method):
        return dataclasses.replace(method, iterations=40, pyramid=jb.Pyramid(40))

    with_trail = eqx.tree_at(lambda each: each.psf, model, usual.model.psf)
    on_gradients = with_psf_step(view="gradients", solver=jb.Projected(30))
    changes = {
        "printed": (model, method),
        "the PSF's problem solved further": (model, with_psf_step(solver=KernelADMM(30, 3.0))),
        "the PSF fitted to gradients": (model, on_gradients),
        "the Trail prior": (with_trail, with_psf_step(solver=jb.Projected(30))),
        "gradients and the Trail prior": (with_trail, on_gradients),
        "40 sweeps at each level": (model, longer(method)),
        "40 sweeps, on gradients": (model, longer(on_gradients)),
        "40 sweeps, on gradients, with the Trail prior": (with_trail, longer(on_gradients)),
        "the true size of the PSF": (model, method),
        "periodic data and model": (dataclasses.replace(model, boundary="periodic"), method),
    }
    row("change", "mean ratio", "median", "worst")
    for name, change in changes.items():
        ratios = []
        for index in range(0, len(cases("classic")), 7):
            case = cases("classic")[index]
            size = len(case.psf) if "size" in name else 31
            blurred = periodic(case) if "periodic" in name else case.blurred
            preset = jb.Preset([jb.Stage(*change)], span=1.0)
            psf = jb.deconvolve(blurred, psf_size=size, model=preset, boundary=change[0].boundary).psf
            ratios.append(error("classic", case, psf) / least_error("classic", index))
        row(name, *(f"{each(ratios):.2f}" for each in (np.mean, np.median, np.max)))


def periodic(case):
    """The case's scene under a circular blur, which is the paper's model."""
    noise = np.random.default_rng(0).normal(0, 0.01, case.sharp.shape)
    return np.float32(ndimage.convolve(case.sharp, case.psf, mode="wrap") + noise)


def table3():
    """Table 3: the natural set, in place of Sun's."""
    header()
    score("natural", 1.41)


def table2():
    """Table 2: seconds to find a PSF in a 512-pixel image, once compiled."""
    row("support", "paper (MATLAB)", "CPU seconds")
    blurred = datasets.observe(datasets.classic("cameraman", 512), cases("classic")[4].psf, bsnr=30)
    for size, paper in ((11, 9.45), (21, 15.6), (27, 15.12)):
        find_psf(blurred, size)
        row(size, paper, f"{timed(find_psf, blurred, size)[1]:.1f}")


if __name__ == "__main__":
    run_parts(__doc__, table1, variants, causes, table3, table2)
