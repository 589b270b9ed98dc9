import os
import signal
import stat
from contextlib import contextmanager, suppress

import numpy as np
import pytest

from scene_unmix.core.files import UnfailingFile, staged
from scene_unmix.errors import ResourceError
from scene_unmix.result.source import open_result
from scene_unmix.writers.files import export_result
from tests.readers.scene_files import stored_result


@contextmanager
def files_limited_to(size):
    """As near to a full disk as needs no privileges."""
    resource = pytest.importorskip("resource", reason="Windows has no limit on a file's size")
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.skipif(os.name == "nt", reason="reads the mode from which Windows derives an owner-only ACL")
def test_the_scratch_folder_has_the_permissions_of_any_other(tmp_path):
    (tmp_path / "usual").mkdir()
    with staged([tmp_path / "maps.tif"], False) as scratch:
        assert stat.S_IMODE(scratch.stat().st_mode) == stat.S_IMODE((tmp_path / "usual").stat().st_mode)


def test_a_geotiff_that_does_not_fit_is_explained_and_replaces_nothing(tmp_path):
    result = open_result(stored_result(tmp_path)).compute()
    result = result.isel(y=np.arange(300) % 7, x=np.arange(300) % 9)
    (target := tmp_path / "out" / "maps.tif").parent.mkdir()
    target.write_text("old")
    with pytest.raises(ResourceError, match=r"maps.tif \(File too large\)"), files_limited_to(200_000):
        export_result(result, target, overwrite=True)
    assert list(target.parent.iterdir()) == [target] and target.read_text() == "old"


def test_a_writer_that_hides_its_failure_is_found_out(tmp_path):
    with (
        pytest.raises(ResourceError, match="File too large"),
        files_limited_to(200_000),
        staged([tmp_path / "maps.img"], False) as scratch,
        suppress(OSError),
    ):
        (scratch / "maps.img").write_bytes(bytes(300_000))
    assert not list(tmp_path.iterdir())


def test_a_fault_of_our_own_is_not_blamed_on_the_disk(tmp_path):
    with pytest.raises(KeyError), staged([tmp_path / "maps.img"], False):
        raise KeyError


def test_an_unfailing_file_fails_at_its_end(tmp_path):
    with pytest.raises(OSError, match="too large"), files_limited_to(200_000):  # noqa: SIM117
        with UnfailingFile(tmp_path / "a") as file:
            written, place = file.write(bytes(300_000)), file.tell()
    assert written == place == 300_000
