"""An S3 server on the loopback interface. Import both fixtures: `from tests.s3 import s3, s3_endpoint`."""

import logging
import threading
import uuid
from dataclasses import dataclass
from pathlib import Path

import pytest

KEY, SECRET = "dummy-key", "dummy-secret"


@dataclass
class Bucket:
    name: str
    storage_options: dict

    @property
    def filesystem(self):
        import s3fs

        return s3fs.S3FileSystem(**self.storage_options)

    def url(self, key):
        return f"s3://{self.name}/{key}"

    def upload(self, path):
        """Copy a file or a folder under its own name, and return its URL."""
        path = Path(path)
        self.filesystem.put(str(path), f"{self.name}/{path.name}", recursive=path.is_dir())
        return self.url(path.name)


@pytest.fixture(scope="session")
def s3_endpoint():
    """S3 alone: moto's own server spends half of each request on finding out which service is meant."""
    from moto.moto_server.werkzeug_app import create_backend_app
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, create_backend_app("s3"), threaded=True)
    threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
    yield f"http://127.0.0.1:{server.port}"
    server.shutdown()


@pytest.fixture
def s3(s3_endpoint, monkeypatch, tmp_path):
    """An empty bucket. The environment points at it too, so that nothing looks for real credentials."""
    settings = {
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": s3_endpoint,
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(tmp_path / "no-aws-config"),
        "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "no-aws-credentials"),
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL_S3"):
        monkeypatch.delenv(name, raising=False)
    bucket = Bucket(
        f"bucket-{uuid.uuid4().hex[:8]}", {"key": KEY, "secret": SECRET, "endpoint_url": s3_endpoint}
    )
    bucket.filesystem.mkdir(bucket.name)
    return bucket
