"""The intervals whose coverage is measured, and for which the error bars are trained."""

import numpy as np

from jaxbid.measure.kernels import resized, shifted_onto

# The share of the errors that lie within this many standard deviations.
COVERED, QUANTILE = 0.9, 1.6449


def psf_errors(psf, true):
    """Against the truth, aligned to it; and which samples the one or the other lights."""
    true = shifted_onto(resized(true, psf.shape), psf)
    return np.abs(psf - true), np.maximum(true, psf) > 0.05 * psf.max()
