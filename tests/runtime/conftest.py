import pytest

from jaxbid.runtime import programs, store


@pytest.fixture(autouse=True)
def closed_store(monkeypatch):
    monkeypatch.setattr(store, "_folder", None)


@pytest.fixture
def compilations(monkeypatch):
    """Grows by one for each executable that a `Program` asks XLA for."""
    found, compiled = [], programs.compiled
    monkeypatch.setattr(programs, "compiled", lambda lowered: found.append(None) or compiled(lowered))
    return found
