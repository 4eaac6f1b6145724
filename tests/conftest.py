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


@pytest.fixture
def cli():
    """Runs the command line in this process, and gives click's result. An unexpected exception is raised."""
    return lambda *words: CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)
