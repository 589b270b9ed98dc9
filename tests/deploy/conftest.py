import pytest

from tests.deploy.tools import Processes
from tests.run.conftest import files  # noqa: F401


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started
