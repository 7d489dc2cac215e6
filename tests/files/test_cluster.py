"""The command on a real cluster of two worker processes."""

import json
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest
import zarr
from scipy import ndimage

import jaxbid as jb
from jaxbid.files import cluster
from jaxbid.files.caller import Caller
from jaxbid.files.options import FileOptions
from jaxbid.restore import tiles
from tests.report.results import entries_of

PSF = np.tril(np.ones((5, 5)))


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """The cluster that `--workers 2` starts."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        # The tiles are small, so nearly all their time would go to the compiler.
        patch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=0")
        with cluster.connected(
            FileOptions(workers=2, memory_limit=2e9), Caller(keeps_programs=True)
        ) as client:
            yield client


@pytest.fixture
def deblur(run, client):
    np.save("psf.npy", PSF)
    return lambda files: run(
        f"deblur {files} --psf psf.npy --raw-psf --json --scheduler", client.scheduler.address
    )


def blurred(rng, side):
    scene = np.kron(rng.uniform(size=(side // 8,) * 2), np.ones((8, 8)))
    return (ndimage.convolve(scene, PSF / PSF.sum()) + rng.normal(0, 0.01, scene.shape)).astype("float32")


def test_workers_share_out_the_cores():
    assert [cluster.share_of([0, 1, 2, 5, 6], worker, 2) for worker in range(2)] == [[0, 1], [2, 5, 6]]
    assert [cluster.share_of([4, 7], worker, 4) for worker in range(4)] == [[4], [4], [7], [7]]


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="cores are assigned on Linux")
def test_workers_keep_to_their_cores_and_to_loopback(client):
    pids, cores = list(client.run(os.getpid).values()), sorted(os.sched_getaffinity(0))
    shares = sorted(sorted(os.sched_getaffinity(pid)) for pid in pids)
    assert shares == [cluster.share_of(cores, worker, 2) for worker in range(2)]
    assert list(client.nthreads().values()) == [1, 1]
    sockets = [each for pid in (os.getpid(), *pids) for each in psutil.Process(pid).net_connections()]
    assert {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


def test_a_batch_goes_to_the_workers_and_survives_a_bad_file(deblur, rng):
    Path("in").mkdir()
    images = {name: blurred(rng, 120) for name in ("a.npy", "c.npy")}
    for name, image in images.items():
        np.save(f"in/{name}", image)
    Path("in/b.npy").write_bytes(Path("in/a.npy").read_bytes()[:300])
    done = deblur("in -o out --plot page.html")
    shown = [(entry["name"], "pictures" in entry) for entry in entries_of("page.html")]
    assert shown == [("b.npy", False), ("a.npy", True), ("c.npy", True)]
    records = [json.loads(line) for line in done.out.splitlines()]
    assert done.status == 2 and [record["output"] for record in records] == ["out/a.npy", None, "out/c.npy"]
    for name, image in images.items():
        np.testing.assert_allclose(np.load(f"out/{name}"), jb.deconvolve(image, PSF).image, atol=1e-4)


@pytest.mark.parametrize("killing", [False, True])
def test_tiles_give_the_result_of_one_process(deblur, client, rng, monkeypatch, killing):
    monkeypatch.setitem(tiles._CANVAS, 2, 160)
    monkeypatch.setitem(tiles._MARGINS, 2, 2)
    image = blurred(rng, 344)
    zarr.create_array("in.zarr", data=image, chunks=(64, 64))
    victim, is_over = next(iter(client.run(os.getpid).values())), False

    def kill_midway():
        while killing and not is_over:
            if (finished := len(list(Path("out.zarr.unfinished").glob("*/*.npy")))) >= 2:
                os.kill(victim, signal.SIGKILL)
                return finished
            time.sleep(0.005)
        return None

    with ThreadPoolExecutor() as pool:
        killer = pool.submit(kill_midway)
        done, is_over = deblur("in.zarr -o out.zarr"), True
    assert done.status == 0, done.err
    assert not killing or killer.result() < 16
    np.testing.assert_allclose(zarr.open_array("out.zarr")[:], jb.deconvolve(image, PSF).image, atol=1e-4)
