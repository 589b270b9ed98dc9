import functools
import http.server
import json
import threading

import numpy as np
import pytest
import scipy.io

from scene_unmix.core.paths import locate
from scene_unmix.errors import InputError, MissingFileError
from scene_unmix.readers.scenes.reader import scene_identity
from scene_unmix.readers.scenes.scene import open_scene
from tests.readers.scene_files import (
    CUBE,
    WAVELENGTHS,
    assert_reads,
    labelled,
    write_emit,
    write_envi,
    write_tiff,
)
from tests.s3 import KEY, SECRET, s3, s3_endpoint  # noqa: F401


def test_an_address_is_shown_without_its_secrets():
    place = locate("https://user:pass@127.0.0.1/data/a.img?token=abc")
    assert str(place) == repr(place) == "https://127.0.0.1/data/a.img"
    assert place.parent.child("a.hdr").url == "https://user:pass@127.0.0.1/data/a.hdr?token=abc"


def test_every_format_from_s3(s3, tmp_path):  # noqa: F811
    for version in (2, 3):
        labelled().chunk(y=4).to_zarr(
            tmp_path / f"v{version}.zarr", zarr_format=version, consolidated=version == 2
        )
    s3.upload(write_envi(tmp_path / "e.img", offset=3).with_suffix(".hdr"))
    scipy.io.savemat(tmp_path / "a.mat", {"cube": CUBE})
    np.save(tmp_path / "a.npy", CUBE)
    names = [
        "v2.zarr",
        "v3.zarr",
        "e.img",
        "a.mat",
        "a.npy",
        write_tiff(tmp_path / "t.tif"),
        write_emit(tmp_path)[0],
    ]
    for name in names:
        scene = open_scene(s3.upload(tmp_path / name), storage_options=s3.storage_options)
        assert_reads(scene, CUBE)
        assert KEY not in json.dumps(scene.attrs) and SECRET not in json.dumps(scene.attrs)

    scene = open_scene(s3.url("v3.zarr"), storage_options=s3.storage_options)
    before = scene_identity(scene)
    s3.filesystem.copy(f"{s3.name}/v3.zarr/reflectance/c/1/0/0", f"{s3.name}/v3.zarr/reflectance/c/0/0/0")
    assert scene_identity(scene) != before
    with pytest.raises(MissingFileError):
        open_scene(s3.url("none.zarr"), storage_options=s3.storage_options)


class Files(http.server.SimpleHTTPRequestHandler):
    def list_directory(self, path):
        self.send_error(403)

    def log_message(self, *args):
        pass


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_zarr_from_a_web_server_that_lists_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    labelled().to_zarr(tmp_path / "a.zarr")
    labelled().to_zarr(tmp_path / "bare.zarr", consolidated=False)
    write_envi(tmp_path / "e.img")
    with http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(Files, directory=tmp_path)
    ) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        root = f"http://127.0.0.1:{server.server_port}"
        try:
            scene = open_scene(f"{root}/a.zarr")
            assert_reads(scene, CUBE)
            assert scene.wavelength.values.tolist() == WAVELENGTHS and scene_identity(scene)
            with pytest.raises(InputError, match="--variable"):
                open_scene(f"{root}/bare.zarr")
            assert_reads(open_scene(f"{root}/bare.zarr", variable="reflectance"), CUBE)
            with pytest.raises(MissingFileError):
                open_scene(f"{root}/none.tif")
            with pytest.raises(InputError, match="403") as denied:
                open_scene(f"{root}/?token=hush")
            assert "hush" not in str(denied.value)
            with pytest.raises(InputError, match="byte ranges"):
                assert_reads(open_scene(f"{root}/e.img"), CUBE)
        finally:
            server.shutdown()
