from tests.files.fixtures import cache_requests, engine, photo, rng, run  # noqa: F401
