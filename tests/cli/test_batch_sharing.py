"""Batches that run at once into one folder. Each is a thread here; under SLURM they are processes."""

import errno
import json
import shutil
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from scene_unmix.cli import batch_scenes
from scene_unmix.cli.batch import Batch
from scene_unmix.cli.batch_summary import LEASES, Leases
from scene_unmix.core import lease
from scene_unmix.core.folder import Folder
from scene_unmix.core.paths import locate
from tests.run.conftest import files  # noqa: F401
from tests.s3 import s3, s3_endpoint  # noqa: F401

pytestmark = pytest.mark.timeout(180)


@pytest.fixture
def scenes(files, tmp_path):  # noqa: F811
    return [str(shutil.copytree(files[0], tmp_path / f"{number}.zarr")) for number in range(4)]


@pytest.fixture
def together(files, tmp_path, monkeypatch):  # noqa: F811
    """Runs a batch for each list of scenes. Returns the summary, and what was unmixed from the start."""
    unmix, enter = batch_scenes.unmix, batch_scenes.BatchCluster.__enter__

    def run(lists, overwrite=False):
        made, begun = [], threading.Barrier(len(lists))

        def noting(cube, library, output, resume, **options):
            made.extend([output.stem] * (not resume))
            return unmix(cube, library, output=output, resume=resume, **options)

        def one(sources):
            runner = batch_scenes.SceneRunner(files[1], {}, {}, workers=0, progress=False, tol=0.5)
            batch = Batch(runner, sources, str(tmp_path / "out"), None, "all" if overwrite else "none")
            return batch.run(like_first=True).exit_code

        monkeypatch.setattr(batch_scenes, "unmix", noting)
        monkeypatch.setattr(
            batch_scenes.BatchCluster, "__enter__", lambda self: (begun.wait(), enter(self))[1]
        )
        with ThreadPoolExecutor(len(lists)) as pool:
            assert list(pool.map(one, lists)) == [0] * len(lists)
        return json.loads((tmp_path / "out/summary.json").read_text()), sorted(made)

    return run


def test_each_scene_is_unmixed_once_after_one_leader_and_the_summary_has_all(together, scenes):
    for lists, overwrite in ([scenes[0::3], scenes[1::3], scenes[2::3]], False), ([scenes] * 3, True):
        summary, made = together(lists, overwrite)
        assert made == list("0123") and summary["counts"]["done"] == 4 and summary["exit_code"] == 0
        (leader,) = [entry["output"] for entry in summary["scenes"] if entry["like"] is None]
        assert {entry["like"] for entry in summary["scenes"]} == {None, leader}


def test_what_a_dead_batch_on_another_machine_held_is_taken_over(together, scenes, tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "BEAT_SECONDS", 0.05)
    for name in "leader", "summary", "scene-1-lease":
        Folder(locate(tmp_path / "out" / LEASES / name)).put_json(lease.FILE, {"host": "node7", "pid": 1})
    summary, made = together([scenes[:3]])
    assert made == list("012") and summary["exit_code"] == 0


@pytest.mark.parametrize("where", ["disk without locks", "bucket"])
def test_a_lease_has_one_holder(where, tmp_path, s3, monkeypatch):  # noqa: F811
    def unsupported(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    if sys.platform != "win32":
        monkeypatch.setattr("fcntl.flock", unsupported)
    leases = Leases(
        Folder(locate(s3.url("out"), s3.storage_options) if where == "bucket" else locate(tmp_path))
    )
    with ThreadPoolExecutor(6) as pool:
        (held,) = filter(None, pool.map(lambda _: leases.take("one", watch=False), range(6)))
    held.close()
    leases.take("one", watch=False).close()
