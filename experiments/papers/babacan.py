"""Babacan, Molina and Katsaggelos: Tables I to III, the surfaces of Fig. 9, and Saturn."""

import dataclasses
import itertools

import equinox as eqx
import jax
import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

import jaxbid as jb
from experiments import datasets
from experiments.papers.report import row, save, save_pictures, save_slices
from experiments.running import run_parts

METHODS = ("tv1", "tv2", "sar1", "sar2", "tv1 known", "tv2 known")
# The paper's ISNR for each BSNR, method and image.
TABLE_I = {
    40: "2.53 1.82 3.07, 2.95 1.73 3.36, 1.35 1.03 1.20, 1.43 1.01 1.35, 4.33 2.96 4.16, 4.31 2.95 4.15",
    20: "2.62 1.70 2.47, -32.5 -40.9 -23.9, 1.62 1.16 1.53, -11.3 -8.8 -6.6, 3.31 2.42 4.28, 3.29 2.41 4.27",
}
TABLE_II = {
    40: "3.19 1.66 2.05, 3.29 2.49 3.79, 1.26 0.90 1.24, 1.45 0.99 1.51, 4.98 3.50 7.57, 4.93 3.48 7.29",
    20: "1.39 1.43 2.09, -45.2 -42.5 -26.0, 1.14 0.87 1.24, -13.2 -10.0 -7.9, 2.92 2.40 4.68, 2.83 2.37 4.65",
}
# The paper's ISNR for confidences in the image's strength, the PSF's, and the noise precision.
TABLE_III = {
    (0, 0, 0): 3.65,
    (0, 1, 0): 3.85,
    (1, 1, 0): 3.9,
    (1, 0, 0): 3.8,
    (0.6, 1, 0): 3.92,
    (0.8, 1, 1): 3.8,
}
CONFIDENCES = (0, 0.6, 0.8, 1)
# The means of its hyperpriors, and the median of its numbers of sweeps.
MEANS, SWEEPS = (0.042, 4.6e8, 6.25), 48
IMAGES = {
    "lena": lambda: datasets.halved("lena"),
    "cameraman": lambda: datasets.classic("cameraman"),
    "shepp-logan": datasets.shepp_logan,
}


def table(name, papers, variance, images, methods=METHODS, **options):
    psf, pictures, psfs = datasets.gaussian_psf(variance), {}, {"true": datasets.gaussian_psf(variance)}
    row("BSNR", "method", *(f"{image} (paper)" for image in images))
    for bsnr, method in itertools.product(papers, methods):
        preset, cells = jb.presets.get(method.split()[0], **options), []
        for image, paper in zip(images, papers[bsnr].split(",")[METHODS.index(method)].split(), strict=False):
            sharp = IMAGES[image]()
            observed = datasets.observe(sharp, psf, bsnr)
            result = jb.deconvolve(
                observed, psf if "known" in method else None, model=preset, boundary="periodic"
            )
            ending = (
                "" if result.status in (jb.Status.CONVERGED, jb.Status.COMPLETED) else f" {result.status}"
            )
            cells.append(f"{datasets.isnr(sharp, observed, result.image):.2f} ({paper}){ending}")
            pictures[f"{image}, {bsnr} dB, {method}"] = result.image
            if image == "lena" and bsnr == 40 and "known" not in method:
                psfs[method] = result.psf
        row(bsnr, method, *cells)
    save_pictures(f"babacan-{name}", pictures, 6, (0, 255))
    save_slices(f"babacan-{name}-psfs", psfs)


def table1():
    """Table I: ISNR under a Gaussian blur of variance 9."""
    table("table1", TABLE_I, 9, IMAGES)


def table2():
    """Table II: ISNR under a Gaussian blur of variance 5."""
    table("table2", TABLE_II, 5, IMAGES)


def printed():
    """Table I with printed=True: one stage, and an unconstrained PSF as large as the image."""
    table("printed", TABLE_I, 9, ("lena",), METHODS[:4], printed=True)


def printed_stage(name, **options):
    (stage,) = jb.presets.get(name, printed=True, **options).stages
    return dataclasses.replace(stage.model, boundary="periodic"), dataclasses.replace(
        stage.method, record=False
    )


def without_variance(model):
    """TV's weights and strength see only the mean image, and the exponent is the paper's N / 2."""
    return dataclasses.replace(model, image=jb.TV(exponent=0.5, smoothing=1.0, variance_share=0.0))


def confined(model):
    """The PSF is 31 pixels wide, and otherwise as free as before."""
    psf = dataclasses.replace(model.psf, size=31, prior=jb.SAR(per_observation=True))
    return dataclasses.replace(model, psf=psf)


def constants():
    """The means of Table III's hyperpriors, beside what pictures and PSFs give for them."""
    row("the image's strength", MEANS[0])
    for title, sharp in {"every other pixel": datasets.classic("lena"), "averaged": IMAGES["lena"]()}.items():
        variation = np.mean(np.hypot(*(sharp - np.roll(sharp, 1, axis) for axis in (0, 1))))
        row(f"Lena, {title}", f"{0.5 / variation:.4f}")
    row("the PSF's strength", f"{MEANS[1]:.3g}")
    for variance in (4, 9):
        roughness = np.sum((ndimage.laplace(datasets.gaussian_psf(variance, 41)) / 4) ** 2)
        row(f"a Gaussian of variance {variance}", f"{256**2 / roughness:.3g}")


def causes():
    """The printed algorithms from the printed starts, changed in one thing at a time: ISNR on Lena."""
    lena = IMAGES["lena"]()
    variants = {
        "printed, on every other pixel of Lena": (datasets.classic("lena"), lambda model: model),
        "printed": (lena, lambda model: model),
        "no variance in eq. 34": (lena, without_variance),
        "a PSF of 31 pixels": (lena, confined),
        "both": (lena, lambda model: confined(without_variance(model))),
    }
    # The algorithm, the true variance, that of the start, the BSNR, and the paper's ISNR.
    cases = [
        ("tv1", 9, 4, 40, 2.53),
        ("tv2", 9, 4, 40, 2.95),
        ("tv1", 5, 2, 40, 3.19),
        ("tv2", 5, 2, 40, 3.29),
        ("tv1", 9, 4, 20, 2.62),
    ]
    row(
        "", *(f"{name}, variance {variance}, {bsnr} dB ({paper})" for name, variance, _, bsnr, paper in cases)
    )
    for title, (sharp, change) in variants.items():
        cells = []
        for name, variance, start, bsnr, _ in cases:
            model, method = printed_stage(name, start_variance=start)
            observed = datasets.observe(sharp, datasets.gaussian_psf(variance), bsnr).astype(np.float32)
            posterior = jb.fit(change(model), observed, method)
            psf = np.asarray(posterior.psf.mean)
            isnr = datasets.isnr(sharp, observed, posterior.image.mean * psf.sum())
            cells.append(f"{isnr:.2f}, negative light {np.maximum(-psf, 0).sum():.1f}")
        row(title, *cells)


def table3():
    """Table III and Fig. 9: TV1 on Lena at 40 dB, with the paper's hyperpriors and constraints."""
    sharp = IMAGES["lena"]()
    observed = datasets.observe(sharp, datasets.gaussian_psf(9), 40).astype(np.float32)
    model, method = printed_stage(
        "tv1", constraints=("symmetric", "zero-crossing", "nonnegative", "unit-sum")
    )
    model, method = without_variance(model), dataclasses.replace(method, iterations=SWEEPS, tolerance=0.0)

    def restore(confidences):
        posterior = jb.fit(
            eqx.tree_at(
                lambda model: (model.image.strength, model.psf.prior.strength, model.noise.precision),
                model,
                tuple(map(jb.Gamma, MEANS, confidences)),
            ),
            observed,
            method,
        )
        return posterior.image.mean, posterior.precisions

    faces = {"noise 0": (2, 0), "PSF 0": (1, 0), "image 0": (0, 0), "noise 1": (2, 1)}
    cube = itertools.product(CONFIDENCES, repeat=3)
    points = [point for point in cube if any(point[axis] == value for axis, value in faces.values())]
    images, precisions = jax.vmap(restore)(np.array(points, np.float32))
    isnr = {point: datasets.isnr(sharp, observed, image) for point, image in zip(points, images, strict=True)}
    row("confidences", "image strength", "PSF strength", "noise precision", "ISNR (paper)")
    for point, paper in TABLE_III.items():
        values = (f"{precisions[name][points.index(point)]:.3g}" for name in ("image", "psf", "noise"))
        row(point, *values, f"{isnr[point]:.2f} ({paper})")
    figure = Figure((16, 4), layout="constrained")
    for index, (title, (axis, value)) in enumerate(faces.items(), start=1):
        heights = np.reshape(
            [isnr[point] for point in points if point[axis] == value], (len(CONFIDENCES), -1)
        )
        first, second = (name for other, name in enumerate(("image", "PSF", "noise")) if other != axis)
        axes = figure.add_subplot(1, 4, index, projection="3d", title=title, xlabel=first, ylabel=second)
        axes.plot_surface(*np.meshgrid(CONFIDENCES, CONFIDENCES, indexing="ij"), heights, cmap="viridis")
    save(figure, "babacan-figure9")


def saturn():
    """Saturn, from Hubble: the peak of each PSF, and the noise."""
    observed, psf = datasets.astro("saturn"), datasets.astro("saturn_psf")
    results = {"tv2 known": jb.deconvolve(observed, psf, model="tv2", boundary="periodic")}
    for name in ("tv1", "tv2", "sar1"):
        results[name] = jb.deconvolve(
            observed, model=jb.presets.get(name, start_variance=1.0), boundary="periodic"
        )
    for name, result in results.items():
        row(name, f"{result.psf.max():.4f}", f"{result.noise_std:.1f}", result.status)
    pictures = {"observed": observed} | {name: result.image for name, result in results.items()}
    save_pictures("babacan-saturn", pictures, 5, (0, 1100))
    save_slices("babacan-saturn-psfs", {name: result.psf for name, result in results.items()})


if __name__ == "__main__":
    run_parts(__doc__, table1, table2, table3, constants, printed, causes, saturn)
