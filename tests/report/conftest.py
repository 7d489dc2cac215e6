from tests.files.fixtures import cache_requests, engine, little_memory, photo, rng, run, store, tiles  # noqa: F401
