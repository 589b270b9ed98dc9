import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of public sample files, which is not part of the repository."""
    folder = os.environ.get("SCENE_UNMIX_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set SCENE_UNMIX_DATA to the folder of public sample files")
    return Path(folder)
