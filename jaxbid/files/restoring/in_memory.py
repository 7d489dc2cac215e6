"""Restore an image that is held whole, part by part."""

import numpy as np

from jaxbid.files.light import CurveChoice
from jaxbid.files.preparing.image import PreparedImage
from jaxbid.files.restoring import parts
from jaxbid.files.restoring.assembling import RestoredImage, assemble
from jaxbid.runtime.progress import Report, for_part


def restore(image: PreparedImage, gamma: CurveChoice, progress: Report | None) -> RestoredImage:
    layout, indices = image.layout, parts.indices(image)
    pixels = np.zeros(layout.shape, np.promote_types(image.pixels.dtype, np.float32))
    std = np.full(layout.shape, np.nan, np.float32) if image.options.std else None
    estimates = {}
    for number, index in enumerate(indices):
        part = parts.restore_part(image, index, gamma, progress and for_part(progress, number, len(indices)))
        # A file has one tone curve, which its first part settles.
        estimates[index], gamma = part.estimate, part.estimate.gamma
        layout.arranged(pixels)[index] = part.pixels
        if std is not None:
            layout.arranged(std)[index] = part.std
    return assemble(image, pixels, std, estimates)
