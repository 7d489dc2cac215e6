"""The default's quality, with no options given: `python -m experiments.quality [PART ...]`.

The parts are the referee's sets (levin, classic, natural, large), `pure`, `priors`, `unseen`, `smooth`,
`known`, `denoising`, `sharp` and `noise`. PSFs and images are saved, so that the referee can score them too.
"""

import sys
from collections import Counter, defaultdict

import jax
import jax.numpy as jnp
import numpy as np
from skimage.restoration import denoise_tv_chambolle

import jaxbid as jb
from experiments import datasets
from experiments.research.scenes import natural, psnr

MODELS = ("fast", "auto", "best")


def is_for_tuning(name, index):
    """The half of each set on which the default's numbers were chosen: a chequerboard of scenes and PSFs."""
    return index in (0, 3, 5, 6) if name == "large" else (index // 8 + index) % 2 == 0


def aligned_error(referee, case, image):
    """The mean squared error at the best shift, which a larger PSF lets reach further."""
    return referee.aligned_mse(image, case.sharp, max(15, len(case.psf) // 2))


def errors(referee, case, result, weight):
    """Mean squared errors: of the referee's restoration with our PSF, of our image, and with the true PSF."""
    images = (referee.restore(case.blurred, result.psf, weight), result.image)
    images += (referee.restore(case.blurred, case.psf, weight),)
    return [aligned_error(referee, case, image) for image in images]


def shaken_set(name):
    referee = datasets.referee()
    cases, weight = referee.SETS[name]
    rows, statuses = [], Counter()
    for case in cases():
        result = jb.deconvolve(case.blurred)
        np.save(datasets.results_folder(f"quality/{name}/kernels") / case.name, result.psf)
        np.save(datasets.results_folder(f"quality/{name}/images") / case.name, result.image)
        rows.append(errors(referee, case, result, weight))
        statuses[str(result.status)] += 1
    rows, tuning = np.array(rows), np.array([is_for_tuning(name, index) for index in range(len(rows))])
    print(name, dict(statuses), "ratios", *np.round(rows[:, 0] / rows[:, 2], 2))
    for label, part in (("all", rows), ("tuning half", rows[tuning]), ("other half", rows[~tuning])):
        for kind, error in (("kernels", part[:, 0]), ("images", part[:, 1])):
            ratio = error / part[:, 2]
            print(
                f"  {label:12}{kind:8} {-10 * np.log10(error).mean():.2f} dB, mean ratio {ratio.mean():.2f}, "
                f"worst {ratio.max():.2f}, {np.mean(ratio < 2):.0%} under 2"
            )


def pure():
    referee = datasets.referee()
    cases, weight = referee.SETS["levin"]
    batch = np.float32([case.blurred for case in cases()])
    psfs = np.asarray(jax.jit(jax.vmap(lambda each: jb.fit_blind(each, 31).psf.mean))(batch))
    found = {case.name: psf for case, psf in zip(cases(), psfs, strict=True)}
    print(
        "levin, through jit(vmap(fit_blind)):",
        referee.describe(referee.score(cases(), found, "kernels", weight)),
    )


def priors():
    referee = datasets.referee()
    cases, weight = referee.SETS["levin"]
    declared = {
        "log": jb.Prior("gradient", jnp.log),
        "power 0.5": jb.Prior("gradient", jnp.sqrt),
        "Student-t": jb.StudentT(0.01, filters="gradient"),
    }
    for name, prior in declared.items():
        model = jb.Model(prior, jb.PSF(31))
        psfs = {case.name: jb.deconvolve(case.blurred, model=model).psf for case in cases()}
        print(f"levin, {name}:", referee.describe(referee.score(cases(), psfs, "kernels", weight)))


def unseen():
    referee, ratios = datasets.referee(), []
    for case in datasets.unseen():
        result = jb.deconvolve(case.blurred)
        kernel, image, best = errors(referee, case, result, referee.SETS["natural"][1])
        gain = 10 * np.log10(aligned_error(referee, case, case.blurred) / image)
        ratios.append(kernel / best)
        print(f"  {case.name}: {result.status}, ratio {ratios[-1]:.2f}, gain {gain:.2f} dB")
    print(f"unseen: mean ratio {np.mean(ratios):.2f}, {np.mean(np.less(ratios, 2)):.0%} under 2")


def smooth():
    scenes = {name: datasets.classic(name) for name in ("lena", "cameraman")}
    cases = [(name, scene, "Gaussian", datasets.gaussian_psf(9)) for name, scene in scenes.items()]
    cases.append(("Shepp-Logan", datasets.shepp_logan(), "Gaussian", datasets.gaussian_psf(9)))
    disc = np.hypot(*np.ogrid[-4:5, -4:5]) <= 4
    cases.append(("cameraman", scenes["cameraman"], "disc", disc / disc.sum()))
    for name, scene, kind, psf in cases:
        observed = datasets.observe(scene, psf, 40)
        blind, known = (
            datasets.isnr(scene, observed, jb.deconvolve(observed, each).image) for each in (None, psf)
        )
        print(f"{name}, {kind}, 40 dB: ISNR {blind:.2f} dB blind, {known:.2f} dB with the PSF")


def known():
    scene, psf = datasets.classic("cameraman"), datasets.box_psf(9)
    observed = datasets.observe(scene, psf, 40)
    for model in MODELS:
        image = jb.deconvolve(observed, psf, boundary="periodic", model=model).image
        print(f"cameraman, 9x9 box, 40 dB, {model}: ISNR {datasets.isnr(scene, observed, image):.2f} dB")


def denoising():
    """Against TV at the strength that is best for these very scenes."""
    rng, std, scores = np.random.default_rng(0), 25 / 255, defaultdict(list)
    for scene in natural():
        noisy = np.float32(scene + rng.normal(0, std, scene.shape))
        for weight in (0.06, 0.07, 0.08):
            image = denoise_tv_chambolle(noisy, weight, eps=2e-5)
            scores[f"TV at {weight}"].append(psnr(scene, image))
        for model in MODELS:
            image = jb.deconvolve(noisy, [[1]], noise_std=std, model=model).image
            scores[model].append(psnr(scene, image))
    print("natural, noise of 25/255:", *(f"{name} {np.mean(each):.2f} dB;" for name, each in scores.items()))


def sharp():
    referee, folder = datasets.referee(), datasets.data_folder()
    paths = [*sorted((folder / "classic").glob("*.png")), *sorted((folder / "natural").glob("*.png"))]
    scenes, changed = {path.stem: referee.read_grey(path) for path in paths} | datasets.sample_scenes(), {}
    for name, scene in scenes.items():
        error = np.mean((jb.deconvolve(scene).image - scene) ** 2)
        if error > 0:
            changed[name] = f"{-10 * np.log10(error):.1f} dB"
    print(f"sharp inputs: {len(scenes) - len(changed)} of {len(scenes)} unchanged; the others: {changed}")


def noise():
    referee = datasets.referee()
    kernels, paths = referee.levin_kernels(), sorted((datasets.data_folder() / "natural").glob("*.png"))
    for level in (0.005, 0.02, 0.05):
        gains = []
        for index, path in enumerate(paths):
            case = referee.synthesize(path.stem, referee.read_grey(path), kernels[index % 8], level, index)
            before, after = (
                referee.aligned_mse(image, case.sharp)
                for image in (case.blurred, jb.deconvolve(case.blurred).image)
            )
            gains.append(10 * np.log10(before / after))
        print(f"natural, {level:.1%} noise: gain {np.mean(gains):.2f} dB, least {min(gains):.2f} dB")


if __name__ == "__main__":
    jb.enable_cache()
    others = {part.__name__: part for part in (pure, priors, unseen, smooth, known, denoising, sharp, noise)}
    for part in sys.argv[1:] or [*datasets.referee().SETS, *others]:
        others[part]() if part in others else shaken_set(part)
