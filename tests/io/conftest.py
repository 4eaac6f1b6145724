import pytest

from panelpipe.io.join import source
from panelpipe.io.tables import text, typed
from panelpipe.panel import tiling


@pytest.fixture
def large(monkeypatch):
    """Small inputs take the paths of large ones: many parts, many tiles and a scratch store."""
    monkeypatch.setattr(source, "MEMORY_CELLS", 0)
    monkeypatch.setattr(text, "SMALL_BYTES", 300)
    monkeypatch.setattr(text, "BLOCK_BYTES", 400)
    monkeypatch.setattr(typed, "BATCH_ROWS", 7)
    monkeypatch.setattr(tiling, "MOST_UNITS", 4)
    monkeypatch.setattr(tiling, "FEWEST_UNITS", 4)


@pytest.fixture(params=["in memory", "through Dask"])
def either_size(request):
    if request.param == "through Dask":
        request.getfixturevalue("large")
