import pytest

from panelpipe.data import chunks, tables_text, tables_typed
from panelpipe.loading import source


@pytest.fixture
def large(monkeypatch):
    """Small inputs take the paths of large ones: many parts, many tiles and a scratch store."""
    monkeypatch.setattr(source, "MEMORY_CELLS", 0)
    monkeypatch.setattr(tables_text, "SMALL_BYTES", 300)
    monkeypatch.setattr(tables_text, "BLOCK_BYTES", 400)
    monkeypatch.setattr(tables_typed, "BATCH_ROWS", 7)
    monkeypatch.setattr(chunks, "MOST_UNITS", 4)
    monkeypatch.setattr(chunks, "FEWEST_UNITS", 4)


@pytest.fixture(params=["in memory", "through Dask"])
def either_size(request):
    if request.param == "through Dask":
        request.getfixturevalue("large")
