"""Shared by the tests of `restore_file` and of the command."""

from types import SimpleNamespace

import numpy as np
import pytest
import zarr

import jaxbid
from jaxbid.cli import main


class Word(str):
    @property
    def ok(self):
        return self != "diverged"


class StandIn:
    """Takes the place of `deconvolve`: records its arguments and returns `effect(image)`."""

    def __init__(self):
        self.calls, self.status, self.notes = [], "converged", ()
        # A search finds `gamma` if it is among the odds, and otherwise the likeliest curve.
        self.effect, self.gamma, self.predicted_gain = np.nan_to_num, None, 4.321
        # What a search finds if the blur changes over the frame.
        self.grid, self.candidates = None, ()

    def __call__(self, image, psf=None, **settings):
        settings = {
            "psf_size": None,
            "channel_axis": None,
            "uncertainty": False,
            "gamma": "linear",
        } | settings
        image = image.astype(np.promote_types(image.dtype, np.float32))
        self.calls.append(SimpleNamespace(image=image, psf=psf, **settings))
        if settings["progress"]:
            settings["progress"](0.5, "halfway")
        gamma, gain = settings["gamma"], self.predicted_gain if psf is None else None
        if isinstance(gamma, dict):
            gamma = self.gamma if psf is None and self.gamma in gamma else max(gamma, key=gamma.get)
        if grid := self.grid if psf is None else psf if hasattr(psf, "grid") else None:
            psf = np.mean(grid.grid, axis=tuple(range(grid.grid.ndim // 2)))
        elif psf is None:
            psf = np.ones(
                np.broadcast_to(
                    settings["psf_size"] or 3, image.ndim - (settings["channel_axis"] is not None)
                )
            )
        std = np.full_like(image, 2.0, dtype=float) if settings["uncertainty"] else None
        return SimpleNamespace(
            image=self.effect(image),
            psf=psf / psf.sum(),
            psf_grid=grid,
            noise_std=1.5,
            std=std,
            status=Word(self.status),
            notes=self.notes,
            gamma=gamma,
            predicted_gain=gain,
            candidates=self.candidates if gain is not None else (),
        )


@pytest.fixture(autouse=True)
def cache_requests(monkeypatch):
    """Keeps the commands out of the user's cache folder, and later tests from finding one open."""
    requests = []
    monkeypatch.setattr("jaxbid.runtime.store._folder", None)
    monkeypatch.setattr("jaxbid.runtime.store.enable_cache", lambda: requests.append(True))
    return requests


@pytest.fixture
def engine(monkeypatch):
    stand_in = StandIn()
    monkeypatch.setitem(vars(jaxbid), "deconvolve", stand_in)
    return stand_in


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
    """The stand-in adds 1 in tiles of side 20, notes each in `done`, and fails once `left` are done."""

    def add_one(tile):
        if len(engine.done) >= engine.left:
            raise engine.failure
        engine.done.append(tile.shape)
        return np.nan_to_num(tile).astype("float32") + 1

    def effect(image):
        if isinstance(image, np.ndarray):
            return add_one(image)
        return image.rechunk(20).map_blocks(add_one, meta=np.empty((0,) * image.ndim, "float32"))

    engine.done, engine.left, engine.effect = [], np.inf, effect
    return engine


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr("jaxbid.files.memory._BYTES_PER_SAMPLE", 1e7)


@pytest.fixture
def store(run, rng):
    """The pixels of `in.zarr`, which make 12 tiles."""
    pixels = rng.integers(0, 1000, (50, 70), "uint16")
    zarr.create_array("in.zarr", data=pixels, chunks=(16, 32), attributes={"sample": "liver"})
    return pixels
