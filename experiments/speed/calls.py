"""Warm calls of the library."""

import dataclasses
from functools import partial

import jax
import numpy as np

import jaxbid as jb
from experiments import datasets
from experiments.speed import peers
from experiments.speed.inputs import cases, shaken
from experiments.speed.timing import in_pairs, seconds, warm


def psnr(image, sharp):
    return -10 * np.log10(datasets.referee().aligned_mse(image, sharp))


def blind(options):
    referee = datasets.referee()
    for name, case, side in cases():
        runners = {
            "jaxbid, PSF and image": partial(warm, lambda y=case.blurred: jb.deconvolve(y, psf_size=31).psf)
        }
        if options.anger:
            runners["Anger et al., PSF alone"] = partial(peers.anger, options.anger, case.blurred, 31)
        for label, runner in runners.items():
            pairs, taken, psf = in_pairs(side, runner)
            quality = psnr(referee.restore(case.blurred, psf, referee.SETS[name][1]), case.sharp)
            print(f"blind, {label}: {pairs:.0f} pairs of {side}², {taken:.2f} s, {quality:.1f} dB")


def known(options):
    _, case, side = cases()[1]
    observed, psf = case.blurred, case.psf / case.psf.sum()
    runners = {
        "jaxbid": partial(warm, lambda: jb.deconvolve(observed, psf).image),
        "unsupervised_wiener": partial(peers.unsupervised_wiener, observed, psf),
        "richardson_lucy": partial(peers.richardson_lucy, observed, psf),
    }
    if options.scico:
        runners["SCICO TV-ADMM"] = partial(peers.scico_tv, options.scico, observed, psf, 1.5e-3)
    for label, runner in runners.items():
        pairs, taken, image = in_pairs(side, runner)
        quality = psnr(image, case.sharp)
        print(f"known PSF, {label}: {pairs:.0f} pairs of {side}², {taken:.2f} s, {quality:.1f} dB")


def scaling(options):
    images = [shaken((side, side)) for side in (1000, 3162)]
    for label in ("known", "blind"):
        calls = [partial(jb.deconvolve, image, psf if label == "known" else None) for image, psf in images]
        small, large = (warm(lambda call=call: call().image, 1)[0] for call in calls)
        print(f"{label}: 1 megapixel {small:.1f} s, 10 megapixels {large:.1f} s, {large / small:.1f} times")


def presets(options):
    psf = datasets.gaussian_psf(4, 15)
    observed = datasets.observe(datasets.classic("cameraman"), psf, 40)

    def restored(name, given):
        return jb.deconvolve(observed, given, model=name, boundary="periodic").image

    for name in jb.presets.names():
        costs = [in_pairs(256, partial(warm, partial(restored, name, each), 1))[0] for each in (psf, None)]
        print(f"{name}: {costs[0]:.0f} pairs with the PSF, {costs[1]:.0f} blind", flush=True)
    stage = jb.presets.get("tv1").stages[0]
    fit = partial(jb.fit, dataclasses.replace(stage.model, boundary="periodic"), observed, stage.method)
    pairs, _, posterior = in_pairs(256, partial(warm, fit))
    print(f"tv1, blind: {pairs / posterior.iterations:.0f} pairs per sweep")


def sweep(options):
    psf, strengths = datasets.box_psf(), np.geomspace(2, 200, 16, dtype=np.float32)
    observed = np.float32(datasets.observe(datasets.classic("cameraman")[32:160, 64:192] / 255, psf, 40))

    def restore(strength):
        return jb.fit(jb.Model(jb.TV(strength), psf, boundary="periodic"), observed).image.mean

    for label, wrapped in (("as it is", lambda function: function), ("under the user's jit", jax.jit)):
        one, swept = wrapped(restore), partial(wrapped(jax.vmap(restore)), strengths)

        def looped(one=one):
            return [one(strength) for strength in strengths]

        difference = np.max(np.abs(swept() - np.stack(looped())))
        # In turns, so that both meet the same load.
        times = np.array([(seconds(swept)[0], seconds(looped)[0]) for _ in range(7)])
        ratios = times[:, 0] / times[:, 1]
        print(
            "vmap of 16, {}: {:.2f} s, and the loop {:.2f} s;".format(label, *np.median(times, 0)),
            f"ratio {np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f});",
            f"they differ by {difference:.0e}",
        )
