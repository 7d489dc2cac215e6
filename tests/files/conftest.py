from tests.files.fixtures import cache_requests, engine, photo, rng, run, store, tiles  # noqa: F401
