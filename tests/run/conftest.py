import pytest

from tests.run.runs import stored


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    return stored(tmp_path_factory.mktemp("inputs"))
