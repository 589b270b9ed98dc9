"""Names are taken literally, and what is deleted is gone."""

import json
import uuid

import fsspec
import pytest

import scene_unmix as su
from scene_unmix.cli.batch_scenes import list_scenes
from scene_unmix.core import lease
from scene_unmix.core.folder import Folder
from scene_unmix.core.paths import locate
from scene_unmix.errors import InputError, ResourceError
from tests.run.runs import LONG, UNCONVERGED, after_rounds, assert_same, unbroken
from tests.s3 import s3, s3_endpoint  # noqa: F401

pytestmark = pytest.mark.filterwarnings(UNCONVERGED)


@pytest.fixture(params=["disk", "memory", "s3"])
def root(request, tmp_path):
    if request.param == "s3":
        bucket = request.getfixturevalue("s3")
        return Folder(locate(bucket.url("runs"), bucket.storage_options))
    return Folder(locate(tmp_path if request.param == "disk" else f"memory://{uuid.uuid4().hex}"))


def test_a_name_is_never_a_pattern(root):
    neighbours, odd = ["r1", "r", "r10"], ["r[1]", "r*", "r?", "r?x", "r#1", "r%31"]
    for name in neighbours + odd:
        root.child(name).put("maps/c/0", name.encode())
    assert root.names() == sorted(neighbours + odd)
    for name in odd:
        folder = root.child(name)
        assert str(folder).endswith(name) and folder.get("maps/c/0") == name.encode()
        assert folder.files() == ["maps/c/0"]
        folder.remove("maps")
        assert not folder.names()
        root.remove(name)
    assert root.names() == sorted(neighbours)
    assert [root.child(name).get("maps/c/0").decode() for name in neighbours] == neighbours


def test_a_name_that_fsspec_would_cut_short_is_refused():
    with pytest.raises(InputError, match="rename it"):
        locate("memory://runs/r::1.zarr")
    assert not locate("simplecache::memory://runs/r.zarr").is_local


def test_only_a_star_is_a_pattern_in_a_batch(root):
    for name in "r1/a.tif", "r[1]/b.tif", "r[1]/c.tif":
        root.put(name, b"x")
    found = list_scenes([f"{root}/r[1]/*.tif"], root.location.storage_options)
    assert [scene.name for scene in found] == ["b.tif", "c.tif"]


def test_the_markers_of_folders_count_for_nothing(s3):  # noqa: F811
    for key in "out/", "out/maps/", "out/maps/0":
        s3.filesystem.call_s3("put_object", Bucket=s3.name, Key=key, Body=b"")
    folder = Folder(locate(s3.url("out"), s3.storage_options))
    folder.remove("maps")
    assert folder.names() == []


def test_a_deletion_that_did_nothing_is_an_error(monkeypatch):
    folder = Folder(locate(f"memory://{uuid.uuid4().hex}"))
    folder.put("maps/0", b"old")
    for method in "rm", "rm_file":
        monkeypatch.setattr(fsspec.get_filesystem_class("memory"), method, lambda *args, **kwargs: None)
    with pytest.raises(ResourceError, match="maps/0 is still there"):
        folder.remove("maps")


def test_overwriting_leaves_the_neighbour_whole(files, s3):  # noqa: F811
    options = {"storage_options": s3.storage_options, **LONG}
    neighbour = su.unmix(*files, output=s3.url("r1.zarr"), **options)
    s3.filesystem.pipe_file(
        f"{s3.name}/r[1].zarr/zarr.json", s3.filesystem.cat_file(f"{s3.name}/r1.zarr/zarr.json")
    )
    s3.filesystem.pipe_file(f"{s3.name}/r[1].zarr/abundance/c/0/9/9", b"old")
    assert_same(su.unmix(*files, output=s3.url("r[1].zarr"), overwrite=True, **options), unbroken(files))
    assert_same(neighbour, unbroken(files))
    assert "0/9/9" not in Folder(locate(s3.url("r[1].zarr/abundance/c"), s3.storage_options)).files()


def deny_deleting(bucket, keys):
    statements = [
        {
            "Effect": effect,
            "Principal": "*",
            "Action": action,
            "Resource": f"arn:aws:s3:::{bucket.name}/{where}",
        }
        for effect, action, where in (("Allow", "s3:*", "*"), ("Deny", "s3:DeleteObject", keys))
    ]
    policy = json.dumps({"Version": "2012-10-17", "Statement": statements})
    bucket.filesystem.call_s3("put_bucket_policy", Bucket=bucket.name, Policy=policy)


def test_a_bucket_that_refuses_deletions_never_mixes_two_runs(files, s3):  # noqa: F811
    url = s3.url("out.zarr")
    options = {"output": url, "storage_options": s3.storage_options, **LONG}
    deny_deleting(s3, "*")
    with after_rounds({}) as heard:  # A first run has nothing to delete but its checkpoints.
        su.unmix(*files, **options | {"checkpoint_every": 0, "max_rounds": 2})
    assert heard.of("checkpoint_stays")
    before = su.open_result(url, s3.storage_options).compute()

    s3.filesystem.pipe_file(f"{s3.name}/out.zarr/{lease.FILE}", b"")  # Spares the wait for it to lapse.
    with pytest.raises(ResourceError, match="Cannot delete from"):
        su.unmix(*files, overwrite=True, **options)
    assert su.open_result(url, s3.storage_options).compute().identical(before)

    deny_deleting(s3, "out.zarr/abundance/*")
    with pytest.raises(ResourceError, match="Cannot delete from"):
        su.unmix(*files, overwrite=True, **options)
    assert not Folder(locate(url, s3.storage_options)).get_json("zarr.json")["attributes"]["complete"]
