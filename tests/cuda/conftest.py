import pytest


@pytest.fixture
def with_memory(backend, monkeypatch):
    """Leaves the stand-in device this many bytes, besides what is in use."""

    def limit(size):
        with backend.gpu as memory:
            monkeypatch.setenv("STAND_IN_MEMORY", str(memory.in_use + int(size)))
        backend.claim_memory(1)

    yield limit
    monkeypatch.undo()
    backend.claim_memory(1)
