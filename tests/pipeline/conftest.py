import pytest

from tests.io.test_remote import bucket  # noqa: F401  (a fixture)
from tests.pipeline.project import Project


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path / "project")
