"""A login in the manner of Earthdata, between two servers on the loopback interface."""

import base64
import http.server
import threading
from contextlib import contextmanager
from urllib.parse import parse_qs, urlsplit

import fsspec
import pytest

from scene_unmix.errors import InputError
from scene_unmix.readers.libraries.library import open_library
from scene_unmix.readers.scenes.scene import open_scene
from scene_unmix.result.source import open_result
from tests.readers.scene_files import CUBE, assert_reads, labelled, write_emit, write_envi, write_tiff

LOGIN = "Basic " + base64.b64encode(b"ada:hush").decode()


class Handler(http.server.BaseHTTPRequestHandler):
    def answer(self, status, body=b"", **headers):
        self.send_response(status)
        for name, value in (headers | {"Content_Length": len(body)}).items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    def do_HEAD(self):
        self.do_GET()

    def log_message(self, *args):
        pass


class Login(Handler):
    def do_GET(self):
        if self.headers["Authorization"] != LOGIN:
            return self.answer(401, WWW_Authenticate="Basic")
        self.answer(302, Location=parse_qs(urlsplit(self.path).query)["back"][0] + "?code=granted")


class Data(Handler):
    def do_GET(self):
        server, address = self.server, urlsplit(self.path)
        server.logins.add(self.headers["Authorization"])
        if address.query == "code=granted":
            return self.answer(302, Location=address.path, Set_Cookie="session=open; Path=/")
        if self.headers["Cookie"] != "session=open" and self.headers["Authorization"] != "Bearer token":
            return self.answer(302, Location=f"{server.login}/authorize?back={server.url}{address.path}")
        if not (file := server.folder / address.path[1:]).is_file():
            return self.answer(404)
        data = file.read_bytes()
        if not self.headers["Range"]:
            return self.answer(200, data)
        first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
        self.answer(206, data[first : last + 1])


@contextmanager
def serving(handler):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


@pytest.fixture
def archive(tmp_path, monkeypatch):
    """The two have different host names, as a netrc file tells logins apart by those."""
    monkeypatch.setenv("no_proxy", "127.0.0.1,localhost")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    (tmp_path / "netrc").write_text("machine 127.0.0.1 login ada password hush\n")
    fsspec.get_filesystem_class("http").clear_instance_cache()  # And with it the last test's cookie
    with serving(Login) as login, serving(Data) as data:
        data.folder, data.logins = tmp_path, set()
        data.url, data.login = f"http://localhost:{data.server_port}", f"http://127.0.0.1:{login.server_port}"
        yield data


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_every_kind_of_file_is_read_through_the_login(archive, tmp_path):
    labelled().to_zarr(tmp_path / "a.zarr")
    write_envi(tmp_path / "e.img"), write_tiff(tmp_path / "t.tif")
    for name in "a.zarr", "e.img", "t.tif", (tmp_path / write_emit(tmp_path)[0]).name:
        scene = open_scene(f"{archive.url}/{name}")
        assert_reads(scene, CUBE)
        assert "hush" not in str(scene.attrs)
    (tmp_path / "a.csv").write_text("wavelength,grass\n450,0.1\n550,0.2\n650,0.1\n")
    assert open_library(f"{archive.url}/a.csv").shape == (1, 3)
    assert archive.logins == {None}  # The password goes to its own host alone.


@pytest.mark.parametrize(
    ("opener", "name"), [(open_scene, "t.tif"), (open_library, "a.csv"), (open_result, "r.zarr")]
)
@pytest.mark.parametrize(
    ("netrc", "words"),
    [("", "add the line 'machine 127.0.0.1 login"), ("machine 127.0.0.1 login a password b", "refused the")],
)
def test_a_missing_or_wrong_login_is_named(archive, tmp_path, opener, name, netrc, words):
    (tmp_path / "netrc").write_text(netrc)
    with pytest.raises(InputError, match=words):
        opener(f"{archive.url}/{name}")


def test_a_token_takes_the_place_of_netrc(archive, tmp_path):
    (tmp_path / "netrc").write_text("default login ada password hush\n")
    options = {"headers": {"Authorization": "Bearer token"}}
    write_tiff(tmp_path / "t.tif")
    assert_reads(open_scene(f"{archive.url}/t.tif", storage_options=options), CUBE)
