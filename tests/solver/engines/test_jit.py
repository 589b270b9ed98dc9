"""The kernels' cache, on a copy of the package with a small kernel of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import scene_unmix

PROBE = """
from scene_unmix.solver.engines import (
    near,
)
from scene_unmix.solver.engines.jit import kernel

@kernel
def answer():
    return near.FACTOR
"""
ASK = "from scene_unmix.solver.engines.probe import answer as f; print(f(), len(f.stats.cache_hits))"


@pytest.fixture
def engines(tmp_path):
    without = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(scene_unmix.__file__).parent, tmp_path / "scene_unmix", ignore=without)
    folder = tmp_path / "scene_unmix/solver/engines"
    (folder / "probe.py").write_text(PROBE)
    (folder / "near.py").write_text("from scene_unmix.solver.engines.far import FACTOR")
    (folder / "far.py").write_text("FACTOR = 1")
    return folder


def ask(engines, **environment):
    """The kernel's answer and whether it came from the cache, and what was said."""
    done = subprocess.run(
        [sys.executable, "-B", "-c", ASK],
        cwd=engines.parents[2],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=True,
    )
    return done.stdout.split(), done.stderr


def test_the_cache_follows_what_a_kernel_imports_and_survives_damage(engines, tmp_path):
    volume = {"NUMBA_CACHE_DIR": str(tmp_path / "volume")}
    assert ask(engines, **volume) == (["1", "0"], "")
    (engines / "far.py").write_text("FACTOR = 2")
    assert ask(engines, **volume) == (["2", "0"], "")
    for file in (tmp_path / "volume").rglob("*.nbi"):
        file.write_bytes(file.read_bytes()[:40])
    assert ask(engines, **volume) == (["2", "0"], "")
    assert ask(engines, **volume) == (["2", "1"], "")


def test_with_nowhere_to_keep_it_a_kernel_is_compiled_and_that_is_said(engines):
    (blocked := engines / "__pycache__").touch()  # Not even root can make a folder below a file.
    nowhere = dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"], str(blocked / "cache"))
    answer, said = ask(engines, **nowhere)
    assert answer == ["1", "0"] and said.count("set NUMBA_CACHE_DIR") == 1
