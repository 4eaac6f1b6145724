import os
from pathlib import Path

import pytest
from click.testing import CliRunner

from panelpipe.cli.main import main
from tests.servers import _s3_server, bucket, gate, web  # noqa: F401  (fixtures)

# Before NumPy loads: the suite runs in several processes, whose BLAS threads would fight.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["COLUMNS"] = "120"

SHARED = Path(__file__).resolve().parents[2] / "shared"
SLOW = [line for line in Path(__file__).with_name("slow.txt").read_text().splitlines() if line and line[0] != "#"]


@pytest.hookimpl(tryfirst=True)  # before -m chooses
def pytest_collection_modifyitems(items):
    for item in items:
        if any(item.nodeid == name or item.nodeid.startswith((f"{name}/", f"{name}::", f"{name}[")) for name in SLOW):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session", autouse=True)
def _no_flushes():
    """They would triple the time of a small ingest. Commands that run as processes of their own still flush."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", lambda handle: None)
        yield


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real panels that is kept beside the checkout and may not be redistributed with it."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the real data sets are not beside this checkout")
    return SHARED / "data"


@pytest.fixture(scope="session")
def columbus_files(tmp_path_factory):
    """Anselin's 49 neighbourhoods of Columbus, from libpysal's copy: a CSV and a GAL file, joined by POLYID."""
    import geopandas
    import libpysal

    source, folder = Path(libpysal.__file__).parent / "examples/columbus", tmp_path_factory.mktemp("columbus")
    geopandas.read_file(source / "columbus.shp").drop(columns="geometry").to_csv(folder / "data.csv", index=False)
    # The published results use R's spData, whose neighbours are libpysal's without these three pairs.
    extra = [{"5", "16"}, {"25", "30"}, {"31", "39"}]
    count, *lines = (source / "columbus.gal").read_text().splitlines()
    kept = [count]
    for head, neighbours in zip(lines[::2], lines[1::2], strict=True):
        unit = head.split()[0]
        others = [other for other in neighbours.split() if {unit, other} not in extra]
        kept += [f"{unit} {len(others)}", " ".join(others)]
    (folder / "columbus.gal").write_text("\n".join(kept) + "\n")
    return folder / "data.csv", folder / "columbus.gal"


@pytest.fixture
def cli():
    """Runs the command line in this process, and gives click's result. An unexpected exception is raised."""
    return lambda *words: CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)


@pytest.fixture(params=["whole", "strips", "compiled"])
def loops(request, monkeypatch):
    """Makes a small panel take each of the engine's ways through a tile."""
    if request.param != "whole":
        monkeypatch.setattr("panelpipe.panel.tiling.STRIP_CELLS", 1)
        monkeypatch.setattr("panelpipe.panel.tiling.STRIP_UNITS", 4)
        monkeypatch.setattr("panelpipe.engine.passes.rims.RIM_SHARE", 100)
    if request.param == "compiled":
        monkeypatch.setattr("panelpipe.engine.passes.tiles.COMPILED_CELLS", 1)
