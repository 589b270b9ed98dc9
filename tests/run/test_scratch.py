import errno
import pickle
import tempfile
from dataclasses import replace

import numpy as np
import pytest

import scene_unmix as su
from scene_unmix.errors import InputError, ResourceError
from scene_unmix.readers.scenes.formats.zarr_store import ZarrCube
from scene_unmix.run import plan
from scene_unmix.run import tasks as reading
from scene_unmix.run.scratch import HeldState, Place
from tests.run.runs import LONG, UNCONVERGED, after_rounds, assert_same, unbroken

pytestmark = pytest.mark.filterwarnings(UNCONVERGED)


@pytest.fixture
def squeeze(monkeypatch, tmp_path):
    """Makes the plan keep only so many of the four tiles in each place."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    load = plan.load_of
    return lambda **counts: monkeypatch.setattr(
        plan, "load_of", lambda *given: replace(load(*given), **counts)
    )


def test_every_place_gives_the_same_answer_and_no_file_is_left(files, squeeze, tmp_path):
    expected, seen = unbroken(files), []
    squeeze(states_in_memory=1, cubes_in_memory=1, cubes_on_disk=2)
    with after_rounds({5: lambda: seen.extend(tmp_path.iterdir())}):
        assert_same(su.unmix(*files, tile=20, **LONG), expected)
    assert len(seen) == 3 + 2 and not list(tmp_path.iterdir())


def test_a_full_scratch_disk_sends_cubes_back_to_the_source(files, squeeze, monkeypatch):
    def full(*args, **kwargs):
        raise OSError(errno.ENOSPC, "No space left on device")

    expected = unbroken(files)
    monkeypatch.setattr(tempfile, "mkstemp", full)
    squeeze(cubes_in_memory=0, cubes_on_disk=4)
    assert_same(su.unmix(*files, tile=20, **LONG), expected)
    squeeze(states_in_memory=0)
    with pytest.raises(ResourceError, match=r"scratch files.*No space left"):
        su.unmix(*files, tile=20)


def test_the_scratch_limit_bounds_the_plan_and_the_files(files, monkeypatch):
    monkeypatch.setattr("psutil.disk_partitions", lambda all: [])
    monkeypatch.setenv("SCENE_UNMIX_SCRATCH_LIMIT", "3MB")
    assert su.plan(*files).loads[0].worker.disk == 3_000_000
    two_megabytes = np.ones(500_000, np.float32)
    kept = HeldState(two_megabytes, place=Place.DISK)
    assert su.plan(*files).loads[0].worker.disk == 1_000_000
    with pytest.raises(ResourceError, match="SCENE_UNMIX_SCRATCH_LIMIT is reached"):
        HeldState(two_megabytes, place=Place.DISK)
    del kept
    assert HeldState(two_megabytes, place=Place.DISK).get().all()
    monkeypatch.setenv("SCENE_UNMIX_SCRATCH_LIMIT", "45")
    with pytest.raises(InputError, match="SCENE_UNMIX_SCRATCH_LIMIT must be a size with its unit"):
        su.plan(*files)


def test_an_array_on_disk_travels_by_value():
    array = np.arange(60, dtype=np.float32).reshape(3, 4, 5)[:, :, 1:]
    kept = HeldState(array, place=Place.DISK)
    sent = pickle.dumps(kept)
    del kept
    np.testing.assert_array_equal(pickle.loads(sent).get(), array)


def test_a_passing_read_error_is_tried_again_and_a_lasting_one_reported(files, monkeypatch):
    expected, read, failed = unbroken(files), ZarrCube.read_stored, set()

    def flaky(self, index):
        if str(index) not in failed:
            failed.add(str(index))
            raise OSError(errno.EIO, "Input/output error")
        return read(self, index)

    monkeypatch.setattr(ZarrCube, "read_stored", flaky)
    monkeypatch.setattr(reading, "LOCAL_PAUSES", (0,))
    assert_same(su.unmix(*files, tile=20, **LONG), expected)
    assert len(failed) > 1
    monkeypatch.setattr(reading, "LOCAL_PAUSES", ())
    with pytest.raises(InputError, match=r"Cannot read.*Input/output error"):
        su.unmix(*files, tile=16)


def test_tiles_that_share_a_chunk_decode_it_once(files, monkeypatch):
    expected, read, reads = unbroken(files), ZarrCube.read_stored, []
    monkeypatch.setattr(ZarrCube, "read_stored", lambda *given: reads.append(given[1]) or read(*given))
    assert_same(su.unmix(*files, tile=8, **LONG), expected)
    assert len(reads) <= 1 + 9 + 1  # the sample, each chunk, and the corner that is a tile by itself
