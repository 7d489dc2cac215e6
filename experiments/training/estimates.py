"""The recipe's estimates for the training cases. They take most of the time, so each is kept on disk."""

import hashlib

import numpy as np

from experiments import datasets
from experiments.training.cases import LINEAR, SRGB
from jaxbid.presets.recipe import Recipe
from jaxbid.search.estimator import Estimator, prepared, window_shape

SUPPORT = (31, 31)


class RememberingEstimator(Estimator):
    def __call__(
        self, window, support, schedule="usual", start=None, coarsest=1.0, *, under_way=lambda: None
    ):
        under_way()
        request = repr((self.frame, support, schedule, float(coarsest))).encode()
        request += b"" if window.noise is None else repr(window.noise).encode()
        digest = hashlib.sha1(request + window.values.tobytes() + (b"" if start is None else start.tobytes()))
        path = datasets.results_folder("training/estimates") / f"{digest.hexdigest()}.npy"
        if not path.exists():
            psf = super().__call__(window, support, schedule, start, coarsest)
            np.save(path, np.zeros(0) if psf is None else psf)
        return psf if (psf := np.load(path)).size else None


def assumed_curve(seed, case):
    """Files do not always tell the truth."""
    return case.curve if seed % 8 else {LINEAR: SRGB, SRGB: LINEAR}[case.curve]


def first_window(seed, case):
    """With the factor by which it was shrunk, so that the blur fits the support."""
    plane, factor = case.plane(assumed_curve(seed, case)).without_lamps(), 1
    if case.kind == "long":
        factor = 2 if len(case.psf) < 64 else 3
        plane = plane.shrunk(factor)
    return prepared(plane.window(window_shape(SUPPORT))), factor


def first_estimate(seed, case):
    (window, factor), estimator = first_window(seed, case), RememberingEstimator(Recipe(), case.shot.shape)
    window = window.with_coarse_noise() if seed > 800 and seed % 2 and factor == 1 else window
    return estimator(window, SUPPORT, "usual" if factor == 1 else "patient")
