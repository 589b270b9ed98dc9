import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dask
import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

from scene_unmix.errors import InputError
from scene_unmix.readers.scenes.reader import scene_identity, window_reader
from scene_unmix.readers.scenes.scene import open_scene
from scene_unmix.readers.sources import open_dates
from tests.readers.scene_files import CUBE, envi_header, labelled, write_emit, write_envi, write_tiff

ALL = slice(None)


@pytest.fixture
def store(tmp_path):
    labelled().chunk(y=4, x=3).to_zarr(tmp_path / "a.zarr", consolidated=False)
    return tmp_path / "a.zarr"


def test_file_readers_pickle_small_and_share_threads_without_dask(tmp_path, store, monkeypatch):
    paths = store, write_envi(tmp_path / "e.img"), write_tiff(tmp_path / "a.tif"), write_emit(tmp_path)[0]
    monkeypatch.setattr(dask.array.Array, "compute", None)
    for path in paths:
        packed = pickle.dumps(window_reader(open_scene(path)))
        reader = pickle.loads(packed)
        assert len(packed) < 3000 and not reader.in_memory and reader.shape == CUBE.shape
        with ThreadPoolExecutor(4) as pool:
            rows = list(pool.map(reader.read, [slice(i, i + 1) for i in range(7)], [ALL] * 7))
        assert_array_equal(np.concatenate(rows), CUBE)
    assert window_reader(open_scene(store)).chunks == (4, 3)


@pytest.mark.parametrize("rows", [slice(5, 99), slice(-3, None), slice(None, None, -2), slice(4, 4)])
def test_any_slice(store, rows):
    assert_array_equal(window_reader(open_scene(store)).read(rows, ALL), CUBE[rows])


def test_a_derived_array_never_gets_the_files_reader(store):
    scene = open_scene(store)
    edited = scene.copy()
    edited[0, 0] = 5
    for derived in (scene * 2, scene[::-1], scene.where(scene > 0.5), scene.isel(band=[3, 1]), edited):
        expected = derived.values
        with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("a cluster would get this")):
            assert_array_equal(window_reader(open_scene(derived)).read(ALL, ALL), expected)


def test_identity_follows_options_and_content(store):
    def identities():
        scene, foreign = open_scene(store), xr.open_zarr(store, consolidated=False).reflectance
        mask = CUBE[..., 0] > 0.5
        others = [open_scene(store, **options) for options in ({"scale": 2}, {"mask": mask}, {"mask": ~mask})]
        return [scene_identity(item) for item in (scene, scene[1:], scene * 2, open_scene(foreign), *others)]

    before = identities()
    assert len(set(before)) == len(before) and identities() == before
    zarr.open_array(store / "reflectance")[3, 4, 0] = 0.25
    os.utime(store / "reflectance/c/0/1/0", (1, 1))
    assert not set(before) & set(identities())
    changed = CUBE.copy()
    assert scene_identity(open_scene(changed)) == scene_identity(open_scene(CUBE))
    changed[5, 5, 3] += 0.001
    assert scene_identity(open_scene(changed)) != scene_identity(open_scene(CUBE))


def test_identity_is_the_same_in_another_process(tmp_path, store):
    paths = [store, write_envi(tmp_path / "e.img"), tmp_path / "z.npz"]
    np.savez(paths[2], cube=CUBE)
    code = (
        "import sys; from scene_unmix.readers.scenes.scene import open_scene;"
        "from scene_unmix.readers.scenes.reader import scene_identity;"
        "print(*(scene_identity(open_scene(path)[1:]) for path in sys.argv[1:]))"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, *paths], text=True)
    assert printed.split() == [scene_identity(open_scene(path)[1:]) for path in paths]


def test_a_damaged_chunk_is_named(store):
    (store / "reflectance/c/0/0/0").write_bytes(b"junk")
    with pytest.raises(InputError, match=r"a\.zarr.*damaged"):
        window_reader(open_scene(store)).read(ALL, ALL)


def test_identities_stay_those_that_checkpoints_have_stored():
    """Files in memory have no time, and so the same version in every run."""
    files = fsspec.filesystem("memory")
    for day, east in ("20230601", 0), ("20230602", 60):
        header = envi_header((3, 4, 3), extra=f"map info = {{Arbitrary, 1, 1, {east}, 0, 30, 30}}")
        files.pipe(f"pinned/{day}.hdr", header.encode())
        files.pipe(f"pinned/{day}.img", np.arange(1, 37, dtype="<f4").tobytes())
    cropped = open_scene("memory://pinned/20230601.img", window="1:,1:")
    identities = [scene_identity(scene) for scene in (cropped, *open_dates("memory://pinned").scenes)]
    files.rm("pinned", recursive=True)
    assert identities == [
        "c251d7f7c54f8deb7448e454de908445",
        "c9c993dc07a891fc8373d7d54c78b3a4",
        "9ce5ec2db0a0005a9e19494ae0dab5df",
    ]
