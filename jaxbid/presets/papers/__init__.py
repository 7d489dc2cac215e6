"""The presets of the five papers, by name."""

from collections.abc import Callable
from functools import partial

from jaxbid.presets.papers.amizic import fast_tv, tv_by_cg
from jaxbid.presets.papers.babacan import babacan
from jaxbid.presets.papers.bishop import nonstationary
from jaxbid.presets.papers.mohammad_djafari import mohammad_djafari
from jaxbid.presets.papers.zhou import hsg
from jaxbid.presets.preset import Preset

PAPERS: dict[str, Callable[..., Preset]] = {
    "tv1": partial(babacan, "tv", "spectral"),
    "tv2": partial(babacan, "tv", "point"),
    "sar1": partial(babacan, "sar", "spectral"),
    "sar2": partial(babacan, "sar", "point"),
    "fast-tv1": partial(fast_tv, "point"),
    "fast-tv2": partial(fast_tv, "spectral"),
    "cg-tv1": partial(tv_by_cg, "spectral"),
    "cg-tv2": partial(tv_by_cg, "point"),
    "hsg": hsg,
    "student-t-jmap": partial(mohammad_djafari, "student-t", "point", "point"),
    "student-t-bem": partial(mohammad_djafari, "student-t", "diagonal", "point"),
    "student-t-vba": partial(mohammad_djafari, "student-t", "diagonal", "diagonal"),
    "gaussian-jmap": partial(mohammad_djafari, "gaussian", "point", "point"),
    "gaussian-bem": partial(mohammad_djafari, "gaussian", "spectral", "point"),
    "gaussian-vba": partial(mohammad_djafari, "gaussian", "spectral", "spectral"),
    "nonstationary": nonstationary,
}
