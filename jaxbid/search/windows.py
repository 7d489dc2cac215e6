"""The learned fit on windows of a picture, from coarse to fine, on arrays of a few standard shapes."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbid.annotations import Pixels, Window
from jaxbid.inference.fitting import Inputs, builders, fit_levels
from jaxbid.measure.kernels import bright, centred, extent, likeness, resized, shifted_onto, zoomed
from jaxbid.measure.plane import Plane
from jaxbid.measure.psf_grid import PSFGrid
from jaxbid.measure.statistics import averaged
from jaxbid.model.declaration import PSF
from jaxbid.model.learned.edges import LearnedEdges
from jaxbid.model.psf.forms import GaussianPSF
from jaxbid.operators.space import Shape
from jaxbid.presets.networks import estimating, shipped
from jaxbid.presets.padding import padded_inputs
from jaxbid.presets.stage import with_model
from jaxbid.runtime.threads import side_by_side

# Each pair of a canvas and a support has a compiled program. The last canvas is only for the wider supports.
_CANVASES, _SUPPORTS = (160, 288, 432, 600), (41, 81, 159)
# The side of the support on the coarsest copy, and the least side of that copy.
_FIRST, _COARSEST = 11, 28
# By its canvas, how often a level may be run before its PSF has settled, and the likeness at which it has.
_RUNS, _SETTLED = {160: 4, 288: 2}, 0.98
# So many windows of this side are searched for a blur within this support.
_LOOKS, _CLOSE, _SLIGHT = 4, 120, 13
# A frame has so many windows along each axis. Their side is this share of the frame's, within these limits.
_NODES, _SHARE, _NARROWEST, _WIDEST = 4, 0.29, 136, 250


class WindowFit(NamedTuple):
    """A PSF, with the network's opinion of it.

    Attributes:
        shortfall: How many dB it is expected to lose against the true PSF.
        sharp: The log-odds that there is no blur to remove.
    """

    psf: Pixels
    shortfall: float
    sharp: float

    @property
    def confidence(self) -> float:
        """One over the part of a restoration's error that is the PSF's."""
        return 1 / (10 ** (self.shortfall / 10) - 0.95)


class Start(NamedTuple):
    """Where an estimate begins.

    Attributes:
        depth: How often the picture is halved.
        turns: By so many right angles. The network is not symmetric, so each is a fresh chance.
        side: That of the support on the smallest copy.
    """

    depth: int
    turns: int = 0
    side: int = _FIRST


def deepest(frame: Shape, size: int | None) -> int:
    """The depth from which a PSF of this size, or else of any that the frame can show, is found."""
    needed = math.ceil(math.log2(max(1.25 * (size or 140) / _FIRST, 1)))
    return max(min(needed, int(math.log2(min(frame) / _COARSEST))), 0)


def estimated(plane: Plane, start: Start, runs: int = 4) -> WindowFit:
    """Up a pyramid of octaves, on the window of each level that has the strongest edges."""
    names = [name for name in ("values", "is_clipped", "weight") if getattr(plane, name) is not None]
    plane = plane._replace(**{name: np.rot90(getattr(plane, name), -start.turns) for name in names})
    levels = list(itertools.accumulate(range(start.depth), lambda level, _: level.halved(), initial=plane))
    found = WindowFit(np.asarray(GaussianPSF(0.75).render((7, 7)), float), 0.0, 0.0)
    for index, level in enumerate(reversed(levels)):
        side = (start.side - 1) * 2**index + 1
        found = refined(level, found.psf, 2 if index else 1, is_finest=level is plane, side=side, runs=runs)
    return found._replace(psf=np.rot90(found.psf, start.turns))


def refined(
    plane: Plane,
    psf: Pixels,
    growth: float = 1,
    *,
    is_finest: bool = True,
    side: int | None = None,
    runs: int = 4,
) -> WindowFit:
    """From a PSF whose pixels are `growth` times as large, within a support of this `side`."""
    needed = 1.2 * growth * extent(psf) + 8 if side is None or side > _SUPPORTS[0] else 0
    support = next((each for each in _SUPPORTS if each >= needed), _SUPPORTS[-1])
    start = zoomed(psf, (support, support), growth)
    largest = _CANVASES[-1 if support > _SUPPORTS[0] else -2]
    wanted = max(max(plane.values.shape) + 0.6 * extent(start), 1.9 * support)
    canvas = next(each for each in _CANVASES if each >= min(wanted, largest))
    window = plane.window((canvas - min(int(0.6 * extent(start)) + 4, canvas // 3),) * 2)
    root = sharp = np.nan
    for _ in range(min(runs, _RUNS.get(canvas, 1))):
        (posterior,) = fit_levels(_inputs(window, start, canvas, is_finest, side if needed == 0 else None))
        psf, (root, sharp) = (
            np.asarray(posterior.psf.mean, float),
            (posterior.hidden[name].mean for name in ("shortfall", "sharp")),
        )
        if likeness(psf, start) > _SETTLED:
            break
        start = zoomed(psf, psf.shape, 1)
    # A fit that diverged has kept its last finite PSF, but has no opinion.
    return WindowFit(bright(psf, 2e-3), *np.nan_to_num([float(root) ** 2, float(sharp)], nan=99.0).tolist())


def crispest(plane: Plane, depth: int) -> list[WindowFit]:
    """Quick estimates of a slight blur or none, in each of a few small windows with the finest detail."""
    shown = (
        np.maximum(plane.values - plane.black, 0) ** (1 - plane.curvature)
        if plane.curvature
        else plane.values
    )
    places = plane._replace(values=shown - averaged(shown, 1)).places((_CLOSE, _CLOSE), _LOOKS)
    return side_by_side(lambda place: estimated(plane.cut(place), Start(depth, side=_SLIGHT), runs=1), places)


def joined(estimates: Sequence[WindowFit], weights: Sequence[float]) -> WindowFit:
    """Their mean, lined up with the first, in which each also counts by its confidence."""
    shares = np.multiply(weights, [each.confidence for each in estimates])
    shares, support = shares / shares.sum(), max(each.psf.shape for each in estimates)
    first, *others = (resized(each.psf, support) for each in estimates)
    psfs = [first, *(np.maximum(shifted_onto(each, first), 0) for each in others)]
    return WindowFit(np.tensordot(shares, psfs, 1), *(shares @ [each[1:] for each in estimates]).tolist())


def programs(frame: Shape) -> list[Callable[[], Any]]:
    """What builds those that a picture with a short blur needs."""
    blank, point = (
        Plane(np.eye(8, dtype=np.float32), None, np.zeros((8, 8), bool), None, 1.0),
        np.ones((_SUPPORTS[0],) * 2),
    )
    canvases = [each for before, each in itertools.pairwise((0, *_CANVASES[:-1])) if max(frame) > before]
    return [build for each in canvases for build in builders(_inputs(blank, point, each, True, None))]


class Windows:
    """A grid of windows over a frame, each with a PSF of its own, which begins as that of the whole."""

    def __init__(self, frame: Shape, read: Callable[[Window], Plane], psf: Pixels) -> None:
        self.side, self._read, self._psf = int(np.clip(_SHARE * min(frame), _NARROWEST, _WIDEST)), read, psf
        self._starts = [np.linspace(0, n - self.side, _NODES).round().astype(int).tolist() for n in frame]
        self.have_room = 2 * self.side <= min(frame) and extent(psf) <= self.side / 2
        self.corners = list(itertools.product((0, _NODES - 1), repeat=2))
        self._found: dict[Shape, WindowFit] = {}

    def window(self, node: Shape) -> Plane:
        starts = (each[at] for each, at in zip(self._starts, node, strict=True))
        return self._read(tuple(slice(start, start + self.side) for start in starts))

    def own(self, nodes: Sequence[Shape]) -> list[WindowFit]:
        """What each of these windows shows by itself."""

        def estimate(node: Shape) -> WindowFit:
            window = self.window(node)
            coarse = refined(window.halved(), self._psf, 0.5, is_finest=False, side=_SUPPORTS[0], runs=1)
            return refined(window, coarse.psf, 2, runs=2)

        new = [node for node in nodes if node not in self._found]
        self._found |= dict(zip(new, side_by_side(estimate, new), strict=True))
        return [self._found[node] for node in nodes]

    def grid(self, support: Shape | None) -> PSFGrid:
        """The PSFs of all. A window with few edges leans on its neighbours."""
        nodes = list(np.ndindex(_NODES, _NODES))

        def smoothed(estimates: list[WindowFit], reach: float) -> list[WindowFit]:
            nearness = np.exp(-np.sum((np.array(nodes)[:, None] - nodes) ** 2, -1) / reach)
            orders = [[at for at in np.argsort(-row) if row[at] > 1e-3] for row in nearness]
            return [
                joined([estimates[at] for at in order], row[order].tolist())
                for row, order in zip(nearness, orders, strict=True)
            ]

        starts = zip(nodes, smoothed(self.own(nodes), 0.7), strict=True)
        found = smoothed(
            side_by_side(lambda each: refined(self.window(each[0]), each[1].psf, runs=2), starts), 0.3
        )
        support = support or (max(extent(each.psf) for each in found) + 4,) * 2
        # With each centre of mass at the origin, no part of the picture is moved against another.
        psfs = np.stack([resized(centred(each.psf), support) for each in found])
        psfs /= psfs.sum((1, 2), keepdims=True)
        centres = tuple(np.add(each, (self.side - 1) / 2) for each in self._starts)
        return PSFGrid(psfs.reshape(_NODES, _NODES, *support), centres)


def _inputs(window: Plane, start: Pixels, canvas: int, is_finest: bool, side: int | None) -> Inputs:
    stage = estimating(
        shipped().edges, PSF(start=start, constraints=None), window.curvature, window.clip_level
    )
    assert isinstance(edges := stage.model.image, LearnedEdges)
    prior = dataclasses.replace(edges, is_finest=is_finest, side=side or len(start))
    stage = dataclasses.replace(stage, method=dataclasses.replace(stage.method, pyramid=None))
    seen = None if window.weight is None else (window.weight > 0).astype(np.float32)
    return padded_inputs(
        with_model(stage, image=prior, boundary="periodic"),
        window.values.astype(np.float32),
        seen,
        (canvas, canvas),
    )
