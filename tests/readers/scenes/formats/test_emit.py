import numpy as np
import pytest
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.geo.rasters import read_lookup
from scene_unmix.readers.scenes.scene import open_scene
from tests.readers.scene_files import (
    CUBE,
    EMIT_GRID,
    WAVELENGTHS,
    announced,
    assert_reads,
    with_gaps,
    write_emit,
)

FLAGS = np.zeros((7, 9, 6))
FLAGS[2, 3, 0] = FLAGS[3, 4, 1] = FLAGS[4, 5, 2] = 1  # Cloud, cirrus and water
FLAGS[..., 5] = 0.2


def test_a_granule_with_its_mask(tmp_path):
    cube = CUBE.copy()
    cube[0], cube[1:, :, 3] = -9999, -0.01
    path, table = write_emit(tmp_path, cube, FLAGS)
    unmasked = with_gaps(0, np.s_[..., 3])
    scene = open_scene(path)
    assert_reads(scene, with_gaps((2, 3), (3, 4), cube=unmasked))
    assert_reads(open_scene(path, quality="Water"), with_gaps((4, 5), cube=unmasked))
    assert_reads(open_scene(path, quality="none"), unmasked)
    assert scene.wavelength.values.tolist() == WAVELENGTHS and not scene.good_band[3]
    assert (scene.geometry, scene.scale_known, scene.lat.dims) == ("sensor", 1, ("y", "x"))
    lookup = read_lookup(scene)
    assert np.array_equal([lookup.rows, lookup.cols], table - 1) and lookup.transform == EMIT_GRID
    with pytest.raises(InputError, match="cloud, cirrus, water"):
        open_scene(path, quality="fog")


def test_the_map_grid_is_not_taken_for_the_swaths(tmp_path):
    path, _ = write_emit(tmp_path)
    with xr.open_dataset(path) as dataset:
        assert "spatial_ref" not in open_scene(dataset).coords
    assert "spatial_ref" not in open_scene(path).coords


def test_a_mask_file_kept_elsewhere(tmp_path):
    path, _ = write_emit(tmp_path, flags=FLAGS)
    mask = next(tmp_path.glob("*MASK*")).rename(tmp_path / "flags.nc")
    assert_reads(open_scene(path), CUBE)
    assert_reads(open_scene(path, mask=mask, quality="cirrus"), with_gaps((3, 4)))
    with pytest.raises(InputError, match="EMIT_L2A_RFL"):
        open_scene(mask)


def test_the_newest_mask_of_the_same_time_is_taken(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("tests.readers.scene_files.EMIT_FLAGS", ["Cloud Flag", "SpecTf-Cloud Flag", *"abcd"])
    for name, flags in (("003_20240101T000000", FLAGS), ("004_20240101T000012", FLAGS + 1)):
        write_emit(tmp_path, flags=flags)
        next(tmp_path.glob("*MASK_001*")).rename(tmp_path / f"EMIT_L2A_MASK_{name}.nc")
    path, _ = write_emit(tmp_path, flags=0 * FLAGS)
    assert_reads(open_scene(path), with_gaps((2, 3), (3, 4)))
    assert not caplog.records
    for mask in tmp_path.glob("*MASK*T000000*"):
        mask.unlink()
    assert_reads(open_scene(path), CUBE)
    assert "no_quality_layer" in announced(caplog)
