"""Shared by the tests of `restore_file` and of the command."""

from types import SimpleNamespace

import numpy as np
import pytest
import zarr

import jaxbid as jb
from jaxbid.cli import main
from jaxbid.measure.psf_grid import PSFGrid
from jaxbid.measure.tone import ToneCurve
from jaxbid.restore import pipeline
from jaxbid.restore.image import Block
from jaxbid.restore.plan import Plan
from jaxbid.restore.restorer import Tile
from jaxbid.restore.scene import Units
from jaxbid.restore.tiles import Tiling
from jaxbid.search.judge import Finalist, Forecast, Verdict


def floats(array):
    return np.asarray(array, np.promote_types(array.dtype, np.float32))


def channels_last(array):
    return array if np.ndim(array) == 0 else array[0] if len(array) == 1 else np.moveaxis(array, 0, -1)


class StandIn:
    """Takes the place of the estimate, whose arguments it records, and of the restorer, as `effect(tile)`.

    A lazy image has tiles of side 20.
    """

    def __init__(self, monkeypatch):
        self.calls, self.status, self.notes = [], "converged", ()
        # A search finds `gamma` if it is among the odds, and otherwise the likeliest curve.
        self.effect, self.gamma, self.predicted_gain = np.nan_to_num, None, 4.321
        # What a search finds if the blur changes over the frame.
        self.grid, self.candidates, self.notice = None, (), lambda image: None
        self.pause = lambda: None
        monkeypatch.setattr(pipeline, "estimate", self.estimate)
        # The pictures of these tests are tiny, and what lies under a mask is to pass through.
        monkeypatch.setattr("jaxbid.restore.image._LEAST_REGION", 1)
        monkeypatch.setattr(Block, "of", lambda values, weight, corner: Block(floats(values), None, corner))
        monkeypatch.setattr(
            pipeline.Restorer, "__call__", lambda restorer, block, core=(): self.tile(restorer.plan, block)
        )

    def estimate(self, image, options, report):
        odds = {curve.label: each for curve, each in image.curves.items()}
        noise = (
            image.noise_std
            if np.ndim(image.noise_std) == 0
            else np.broadcast_to(image.noise_std, image.pixels.shape)
        )
        mask = None if image.observed is None else np.broadcast_to(image.observed, image.pixels.shape)
        call = (
            vars(options)
            | vars(image)
            | {
                "image": channels_last(image.pixels.astype(image.dtype)),
                "psf": jb.Varying(*image.grid) if image.grid else image.psf,
                "mask": None
                if mask is None or (isinstance(mask, np.ndarray) and mask.all())
                else channels_last(mask),
                "noise_std": channels_last(noise),
                "gamma": odds if len(odds) > 1 else next(iter(odds)),
            }
        )
        self.calls.append(SimpleNamespace(**call))
        self.notice(image)
        report(0.5, "halfway")
        self.pause()
        psf, grid, curve, is_blind = image.psf, image.grid, image.likeliest_curve, image.psf is None
        if is_blind:
            psf = np.ones(np.broadcast_to(options.psf_size or 3, len(image.frame)))
            curve = ToneCurve(self.gamma) if self.gamma in odds else curve
            if self.grid:
                grid = PSFGrid(np.asarray(self.grid.grid), self.grid.places(image.frame))
                psf = grid.central(image.frame)
        finalists = tuple(
            Finalist(
                each.psf, ToneCurve(each.gamma), each.origin, forecast=Forecast(0.0, each.predicted_gain)
            )
            for each in self.candidates * is_blind
        )
        status, gain = (
            jb.Status[self.status.upper().replace(" ", "_")],
            self.predicted_gain if is_blind else None,
        )
        verdict = Verdict(psf, curve, status, self.notes, gain=gain, grid=grid, finalists=finalists)
        cores = tuple(tuple(np.diff([*range(0, n, 20), n]).tolist()) for n in image.frame)
        tiling = Tiling(cores, (0,) * len(cores)) if image.is_lazy else Tiling.whole(image.frame)
        return Plan(verdict, Units(0.0, 1.0, curve, image.white), tiling, 1.5, options.uncertainty), None

    def tile(self, plan, block):
        values = self.effect(channels_last(block.values)).astype(block.values.dtype)
        values = values[None] if len(block.values) == 1 else np.moveaxis(values, -1, 0)
        return Tile(np.stack([values, np.full_like(values, 2)][: 1 + plan.has_std]), jb.Status.CONVERGED)


@pytest.fixture(autouse=True)
def cache_requests(monkeypatch):
    """Keeps the commands out of the user's cache folder, and later tests from finding one open."""
    requests = []
    monkeypatch.setattr("jaxbid.runtime.store._folder", None)
    # The package keeps a name as it first finds it, which must not be the stand-in.
    assert jb.enable_cache
    monkeypatch.setattr("jaxbid.runtime.store.enable_cache", lambda: requests.append(True))
    return requests


@pytest.fixture
def engine(monkeypatch):
    return StandIn(monkeypatch)


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    """Runs a command in an empty folder; a string is split at spaces."""
    monkeypatch.chdir(tmp_path)

    def run(command, *more):
        status = main([*command.split(), *map(str, more)])
        out, err = capfd.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run


@pytest.fixture
def given(run, engine):
    """The PSFs that a command hands to the engine. `said` is what it noted."""

    def given(arguments):
        done = run(f"deblur {arguments} -o out.npy --force")
        assert done.status == 0, done.err
        psfs, engine.calls[:], given.said = (
            [call.psf for call in engine.calls],
            [],
            " ".join(done.err.split()),
        )
        return psfs

    return given


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def photo(tmp_path, rng):
    """The pixels of `in.png`."""
    from PIL import Image

    pixels = rng.integers(0, 256, (12, 16, 3), "uint8")
    Image.fromarray(pixels).save(tmp_path / "in.png")
    return pixels


@pytest.fixture
def tiles(engine):
    """The stand-in adds 1 to each tile, notes each in `done`, and fails once `left` are done."""

    def add_one(tile):
        if len(engine.done) >= engine.left:
            raise engine.failure
        engine.done.append(tile.shape)
        return np.nan_to_num(tile).astype("float32") + 1

    engine.done, engine.left, engine.effect = [], np.inf, add_one
    return engine


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr("jaxbid.files.sources._BYTES_PER_SAMPLE", 1e7)


@pytest.fixture
def store(run, rng):
    """The pixels of `in.zarr`, which make 12 tiles."""
    pixels = rng.integers(0, 1000, (50, 70), "uint16")
    zarr.create_array("in.zarr", data=pixels, chunks=(16, 32), attributes={"sample": "liver"})
    return pixels
