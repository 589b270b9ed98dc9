import json
import shutil
import time

import numpy as np
import pytest
import xarray as xr

import scene_unmix as su
from scene_unmix.core import lease
from scene_unmix.core.folder import Folder
from scene_unmix.core.paths import locate
from scene_unmix.errors import InputError, OutputExistsError, ResourceError
from tests.run.runs import (
    LONG,
    UNCONVERGED,
    CrashError,
    after_rounds,
    assert_same,
    crash,
    snapshot,
    unbroken,
)
from tests.s3 import s3, s3_endpoint  # noqa: F401

pytestmark = pytest.mark.filterwarnings(UNCONVERGED)


@pytest.fixture(scope="module")
def original(files, tmp_path_factory):
    path = tmp_path_factory.mktemp("result") / "out.zarr"
    su.unmix(*files, output=path, tile=20, normalize=True)
    return path


@pytest.fixture
def result(original, tmp_path):
    return shutil.copytree(original, tmp_path / "out.zarr")


def test_a_result_is_untouched_unless_a_valid_run_overwrites_it(files, result):
    (result / "notes.txt").write_text("mine")
    before = snapshot(result)
    with pytest.raises(OutputExistsError, match="--overwrite"):
        su.unmix(*files, output=result)
    with pytest.raises(InputError, match="no data"):
        su.unmix(su.open_scene(files[0]) * np.nan, files[1], output=result, overwrite=True)
    with pytest.raises(ResourceError, match="of memory"):
        su.unmix(*files, output=result, overwrite=True, memory_limit="1MB", tile=40, regularizer="hsstv")
    assert snapshot(result) == before

    su.unmix(*files, output=result, overwrite=True)
    assert "fraction" not in xr.open_zarr(result) and not (result / "fraction").exists()
    assert not (result / "abundance/c/0/1").exists() and (result / "notes.txt").read_text() == "mine"


def test_what_is_not_a_result_is_never_touched(files, tmp_path):
    (tmp_path / "papers").mkdir()
    (tmp_path / "papers" / "thesis.tex").write_text("years")
    shutil.copytree(files[0], tmp_path / "other.zarr")
    before = snapshot(tmp_path)
    for name in "papers", "papers/thesis.tex", "other.zarr":
        for flag in "overwrite", "resume":
            with pytest.raises(OutputExistsError, match="not a scene-unmix result"):
                su.unmix(*files, output=tmp_path / name, **{flag: True})
    assert snapshot(tmp_path) == before


def test_an_input_is_never_touched(files, result, tmp_path):
    library = shutil.copy(files[1], result)
    (tmp_path / "link").symlink_to(files[0])
    for inputs, output in (
        ((files[0], library), result),
        (files, tmp_path / "link"),
        (files, f"{files[0]}/out"),
    ):
        with pytest.raises(OutputExistsError, match="overlaps the input"):
            su.unmix(*inputs, output=output, overwrite=True)


def test_a_run_that_never_began_leaves_no_folder(files, tmp_path):
    with pytest.raises(InputError):
        su.unmix(*files, output=tmp_path / "out.zarr", noise_sigma=[1, 2])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("flag", ["overwrite", "resume"])
def test_a_second_run_is_refused_while_the_first_is_going(files, tmp_path, flag):
    def intrude():
        with pytest.raises(OutputExistsError, match="Another run"):
            su.unmix(*files, output=tmp_path, **{flag: True}, **LONG)

    expected = unbroken(files)
    with after_rounds({2: intrude}):
        assert_same(su.unmix(*files, output=tmp_path, **LONG), expected)


def test_a_lease_from_another_machine_counts_only_while_it_is_renewed(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "BEAT_SECONDS", 0.1)
    folder = Folder(locate(tmp_path))

    def renew():
        folder.put_json(lease.FILE, {"run": "theirs", "host": "node7", "pid": 1, "renewed": time.time()})

    renew()
    with monkeypatch.context() as patch, pytest.raises(OutputExistsError, match="process 1 on node7"):
        patch.setattr(time, "sleep", lambda seconds: renew())
        (refused := lease.Lease(folder)).acquire()
    refused.release()
    assert json.loads((tmp_path / lease.FILE).read_text())["run"] == "theirs"
    (mine := lease.Lease(folder)).acquire()
    mine.confirm(), mine.release()
    assert not list(tmp_path.iterdir())


def test_a_run_that_has_lost_its_lease_writes_no_more(files, tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "BEAT_SECONDS", 60)
    take_over = {2: lambda: (tmp_path / lease.FILE).write_text('{"run": "theirs"}')}
    with after_rounds(take_over), pytest.raises(OutputExistsError, match="taken over"):
        su.unmix(*files, output=tmp_path)
    assert snapshot(tmp_path).keys() == {"zarr.json", lease.FILE}


def test_a_worker_that_cannot_see_the_output_says_so(tmp_path):
    with pytest.raises(ResourceError, match="file system that all workers share"):
        Folder(locate(tmp_path / "elsewhere.zarr")).check_shared()


def test_a_run_on_s3_resumes_and_is_guarded(files, s3):  # noqa: F811
    expected, url = unbroken(files), s3.url("out.zarr")
    options = {"output": url, "storage_options": s3.storage_options, "tile": 30, **LONG}
    with after_rounds({2: crash}), pytest.raises(CrashError):
        su.unmix(*files, checkpoint_every=0, **options)
    with pytest.raises(InputError, match="unfinished"):
        su.open_result(url, s3.storage_options)
    with after_rounds({}) as heard:
        assert_same(su.unmix(*files, resume=True, **options), expected)
    assert heard.rounds("resumed") == [1]
    assert not {"checkpoint", lease.FILE} & set(Folder(locate(url, s3.storage_options)).names())
    with pytest.raises(OutputExistsError):
        su.unmix(*files, **options)
