"""A bucket that forbids listing, on the loopback interface. It answers 403 for absent keys, as S3 does."""

import shutil
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import scene_unmix as su
from scene_unmix.cli import main
from scene_unmix.errors import InputError
from scene_unmix.result import store as chunks
from tests.core.test_web import Handler, serving
from tests.readers.scene_files import CUBE, assert_reads, labelled
from tests.run.runs import inputs
from tests.s3 import s3, s3_endpoint  # noqa: F401

DENIED = b"<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"
pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


class Bucket(Handler):
    def do_GET(self):
        address = urlsplit(self.path)
        file = self.server.folder / address.path[1:]
        if not file.is_file() or parse_qs(address.query) != self.server.signature:
            return self.answer(403, DENIED)
        data = file.read_bytes()
        if not self.headers["Range"]:
            return self.answer(200, data)
        first, last = self.headers["Range"].removeprefix("bytes=").split("-")
        self.answer(206, data[int(first) : int(last or len(data)) + 1] if first else data[-int(last) :])


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    """One tile, as every chunk costs a request. Most maps are blank, and with a gap they are sharded."""
    folder, (scene, library) = tmp_path_factory.mktemp("results"), inputs(library_size=60)
    su.unmix(scene, library, output=folder / "plain")
    scene = scene.copy()
    scene[3, 4] = np.nan
    su.unmix(scene, library, output=folder / "sharded")
    assert len(chunk_files(folder / "sharded")) == 1 < len(chunk_files(folder / "plain")) < 60
    return folder


def chunk_files(store):
    return sorted(file for file in (store / "abundance" / "c").rglob("*") if file.is_file())


@pytest.fixture(params=["s3", "http", "signed"])
def bucket(request, tmp_path, s3):  # noqa: F811
    """`at(name)` gives the address and the storage options of what lies in `files`."""
    with serving(Bucket) as server:
        server.folder, server.files, server.signature = tmp_path, tmp_path / "bucket", {}
        server.files.mkdir()
        home = f"http://127.0.0.1:{server.server_port}"
        if request.param == "s3":
            server.at = lambda name: (f"s3://bucket/{name}", s3.storage_options | {"endpoint_url": home})
        elif request.param == "http":
            server.at = lambda name: (f"{home}/bucket/{name}", None)
        else:
            server.signature = {"sig": ["a+c/"], "v": ["1/"]}
            server.at = lambda name: (f"{home}/bucket/{name}/?sig=a%2Bc%2F&v=1/", None)
        yield server


@pytest.mark.parametrize(
    ("bucket", "kind"), [("s3", "plain"), ("http", "plain"), ("signed", "sharded")], indirect=["bucket"]
)
def test_a_result_is_read_and_what_it_lost_is_noticed(bucket, kind, originals, monkeypatch):
    store = originals / kind
    copy, names = shutil.copytree(store, bucket.files / "r.zarr"), ["abundance", "flags"]
    result = su.open_result(*bucket.at("r.zarr"))
    part = {"endmember": slice(12)}
    xr.testing.assert_equal(result[names].isel(part), su.open_result(store)[names].isel(part))
    assert "sig" not in result.encoding["source"]

    monkeypatch.setattr(chunks, "PROBED_FILES", 2)
    (file := chunk_files(copy)[0]).unlink()
    for reading in result["abundance"].compute, lambda: su.open_result(*bucket.at("r.zarr")):
        with pytest.raises(InputError, match=f"lost data .the file {file.relative_to(copy).as_posix()}"):
            reading()


def test_a_login_that_has_expired_never_reads_as_zeros(bucket, originals):
    whole = su.open_result(originals / "plain").isel(endmember=slice(4))
    whole.to_zarr(bucket.files / "copy.zarr")  # which has no inventory
    result = su.open_result(*bucket.at("copy.zarr"))
    np.testing.assert_array_equal(result["abundance"], whole["abundance"])
    bucket.signature = {"sig": ["new"]}
    for reading in result["abundance"].compute, lambda: su.open_result(*bucket.at("copy.zarr")):
        with pytest.raises(InputError, match=r"Cannot read .*(Forbidden|Access Denied)") as refusal:
            reading()
        assert "sig=" not in str(refusal.value)


def test_an_unfinished_result_is_called_so(bucket):
    attrs = {"format_version": 2, "complete": False}
    xr.Dataset(attrs=attrs).to_zarr(bucket.files / "r.zarr", consolidated=False)
    with pytest.raises(InputError, match="unfinished"):
        su.open_result(*bucket.at("r.zarr"))


@pytest.mark.parametrize("version", [2, 3])
def test_a_scene_is_read_too(bucket, version):
    labelled().to_zarr(bucket.files / "a.zarr", zarr_format=version)
    url, options = bucket.at("a.zarr")
    assert_reads(su.open_scene(url, storage_options=options), CUBE)


@pytest.mark.parametrize("bucket", ["signed"], indirect=True)
def test_inspect_knows_it_for_a_result(bucket, originals):
    shutil.copytree(originals / "sharded", bucket.files / "r.zarr")
    outcome = CliRunner().invoke(main, ["inspect", bucket.at("r.zarr")[0]])
    assert outcome.exit_code == 0 and "are there" in outcome.stdout, outcome.output
