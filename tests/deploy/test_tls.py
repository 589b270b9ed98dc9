import dask
import pytest
import yaml

import scene_unmix as su
from tests.deploy.tools import DEPLOY, LOOPBACK, NINE_ROUNDS, finish, free_port, program
from tests.run.runs import LONG, UNCONVERGED, assert_same, unbroken

pytestmark = pytest.mark.filterwarnings(UNCONVERGED)


def certify(processes, folder, code=0):
    program("openssl", "openssl")
    finish(processes.start("bash", DEPLOY / "tls/make-certificates.sh", folder), code)
    return folder / "dask.yaml"


def test_keys_are_private_and_never_replaced(processes, tmp_path):
    folder = certify(processes, tmp_path / "keys").parent
    key = (folder / "client.key").read_bytes()
    assert not any(path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir()))
    certify(processes, folder, code=1)
    assert (folder / "client.key").read_bytes() == key and not (folder / "ca.key").exists()


def test_only_a_client_of_the_same_authority_is_served(processes, files, tmp_path):
    ours, theirs = (certify(processes, tmp_path / name) for name in ("our lab's keys", "other keys"))
    port, settings = free_port(), {"DASK_CONFIG": str(ours)}
    address = f"tls://127.0.0.1:{port}"
    processes.start("dask", "scheduler", "--protocol=tls", f"--port={port}", *LOOPBACK, **settings)
    processes.start("dask", "worker", address, "--nthreads=1", "--no-nanny", *LOOPBACK, **settings)
    run = "scene-unmix", "run", *files, "-o", "out.zarr", "--scheduler", address, *NINE_ROUNDS
    finish(processes.start(*run, **settings))
    assert_same(su.open_result(tmp_path / "out.zarr"), unbroken(files, 20))

    with pytest.raises(su.UnmixError, match="scheduler"):
        su.unmix(*files, client=address.replace("tls", "tcp"), wait=0, **LONG)
    stranger = yaml.safe_load(theirs.read_text())["distributed"]["comm"]["tls"]
    stranger["ca-file"] = str(ours.with_name("ca.pem"))  # It trusts the scheduler, which must refuse it.
    flat = {"ca-file": stranger["ca-file"], "client": stranger["client"]}
    with (
        dask.config.set({f"distributed.comm.tls.{key}": value for key, value in flat.items()}),
        pytest.raises(su.UnmixError, match="scheduler"),
    ):
        su.unmix(*files, client=address, wait=0, **LONG)
