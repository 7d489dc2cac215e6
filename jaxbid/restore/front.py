"""The front door."""

import dataclasses

import equinox as eqx
import numpy as np

from jaxbid import presets
from jaxbid.inference.fitting import fit
from jaxbid.inference.posterior import Status
from jaxbid.model.declaration import PSF, Model
from jaxbid.presets.preset import Preset, Stage
from jaxbid.restore.result import Restoration


def deconvolve(
    image,
    psf=None,
    *,
    psf_size=None,
    model="auto",
    boundary="unknown",
    noise_std=None,
    channel_axis=None,
    mask=None,
    uncertainty=False,
    spacing=None,
    clip_level=None,
    progress=None,
):
    preset = presets.get(model) if isinstance(model, str) else model
    preset = Preset([Stage(preset)]) if isinstance(preset, Model) else preset
    image = np.asarray(image, np.float32)
    planes = image[None] if channel_axis is None else np.moveaxis(image, channel_axis, 0)
    zero, unit = 0.0, 1.0
    if preset.span is not None:
        zero = {"minimum": np.min, "median": np.median, "zero": lambda _: 0.0}[preset.zero](image)
        unit = (image.max() - zero or 1.0) / preset.span
    planes = (planes - zero) / unit
    known = None if psf is None else np.asarray(psf) / np.sum(psf)
    psf = known

    def run(stage, plane, fixed):
        declared = stage.model.psf
        if fixed:
            declared = psf
        elif isinstance(declared, PSF):
            size = declared.size if psf_size is None else psf_size
            start = declared.start if psf is None else psf
            declared = PSF(size, declared.prior, start=start, constraints=declared.constraints)
        chosen = dataclasses.replace(stage.model, psf=declared, boundary=boundary)
        if noise_std is not None:
            chosen = eqx.tree_at(lambda m: m.noise.precision, chosen, np.asarray((unit / noise_std) ** 2))
        return fit(chosen, plane, stage.method, mask=mask)

    for stage in preset.stages[-1:] if known is not None else preset.stages:
        posterior = run(stage, planes.mean(0), known is not None or stage.keeps_psf)
        psf = np.asarray(posterior.psf.mean)
    fits = [posterior] if len(planes) == 1 else [run(stage, plane, True) for plane in planes]
    gain = psf.sum()

    def gather(arrays):
        return np.asarray(arrays[0]) if channel_axis is None else np.stack(arrays, channel_axis)

    return Restoration(
        gather([each.image.mean for each in fits]) * gain * unit + zero,
        psf / gain,
        float(unit * posterior.precisions["noise"] ** -0.5),
        gather([each.image.std for each in fits]) * unit if uncertainty else None,
        Status(int(posterior.status)),
    )
