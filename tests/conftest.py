import gc
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

# Before NumPy loads. On arrays this small, BLAS's threads only spin, on the cores of the other workers.
for library in "OMP", "OPENBLAS", "MKL":
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")
# The tests start many interpreters, and each would compile all that it imports again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False
gc.set_threshold(50_000)  # as the command line does

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes(config):
    """Compile the kernels once, or every worker would. If that fails, the tests will say why."""
    command = sys.executable, "-m", "tests.kernels"
    for process in [subprocess.Popen([*command, part], cwd=config.rootpath) for part in ("solver", "model")]:
        process.wait()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.suffix == ".ipynb":
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    gc.freeze()  # Later collections need not walk through all that was imported.


@pytest.fixture
def undrawn(monkeypatch):
    """Plots are set up but not rasterised, which is most of a report's time."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *arguments, **options: None)


@pytest.fixture(scope="session")
def real_data():
    """The folder of public sample files, which is not part of the repository."""
    folder = os.environ.get("SCENE_UNMIX_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set SCENE_UNMIX_DATA to the folder of public sample files")
    return Path(folder)
